// What looks like attention, and cannot be rewritten, is reported with its true cause.
import assert from 'node:assert/strict';
import { valueInfo } from '../../builder/builder.js';
import { tensorDims } from '../../builder/onnx/tensor.js';
import { rewrite } from '../../index.js';
import { run } from '../support/run.js';
import { attentionModel, rewriteAndCompare } from './support.js';

const flipped = (x) => x.transpose(0, 1, 3, 2);
const parameters = (b) => [b.scalar(0.05), b.scalar(128, 'uint8')];
const quantised = (x) => x.builder.op('QuantizeLinear', [x, ...parameters(x.builder)], {}, 'uint8');
const dequantised = (x) => x.builder.op('DequantizeLinear', [x, ...parameters(x.builder)], {}, 'float32');
const rounded = (x) => dequantised(quantised(x));

function linearProduct(x, y) {
  const both = parameters(x.builder);
  return x.apply('QLinearMatMul', [...both, y, ...both, ...both]);
}

function integerProduct(...operands) {
  const b = operands[0].builder;
  const outputs = ['uint8', 'float32', 'uint8'];
  const [x, y] = operands.map((value) => b.node({ opType: 'DynamicQuantizeLinear', inputs: [value], outputs }));
  return b.op('MatMulInteger', [x[0], y[0], x[2], y[2]], {}, 'int32').cast('float32').mul(x[1].mul(y[1]));
}

const causes = {
  QLinearSoftmax: [
    ({ b, q, k, v }) => {
      const [weights] = b.node({
        opType: 'QLinearSoftmax',
        domain: 'com.microsoft',
        inputs: [linearProduct(quantised(q), quantised(flipped(k))), ...parameters(b), ...parameters(b)],
        attributes: { axis: -1, opset: 17 },
        outputs: ['uint8'],
      });
      return dequantised(linearProduct(weights, quantised(v)));
    },
    /QLinearSoftmax on quantised scores/,
  ],
  'weights between QuantizeLinear and DequantizeLinear': [
    ({ scores, v }) => rounded(rounded(scores()).softmax()).matmul(v),
    /weights are quantised by QuantizeLinear/,
  ],
  'quantised scores, after their mask': [
    ({ scores, finish, real }) => finish(real().cast('float32').sub(1).mul(1e4).add(rounded(scores()))),
    /scores are quantised/,
  ],
  'both products in MatMulInteger': [
    ({ q, k, v }) => integerProduct(integerProduct(q, flipped(k)).softmax(), v),
    /weights are quantised by DynamicQuantizeLinear/,
  ],
  'the first product in MatMulInteger': [
    ({ q, k, finish }) => finish(integerProduct(q, flipped(k))),
    /scores are quantised/,
  ],
  "Longformer's chunks": [
    ({ b, q, k, scores, v }) => {
      const padded = scores()
        .softmax()
        .apply('Pad', [b.ints([0, 0, 0, 0, 0, 0, 0, 1])]);
      const shifted = padded.reshape([0, 0, -1]).slice(2, 0, q.dim(2).mul(k.dim(2)));
      return shifted.reshape([0, 0, q.dim(2), -1]).matmul(v);
    },
    /sliding window in overlapping chunks/,
  ],
  'normalising after the product': [
    ({ scores, v }) => {
      const exponentials = scores().sub(scores().max(3)).apply('Exp');
      return exponentials.matmul(v).div(exponentials.sum(3));
    },
    /normalises after the product/,
  ],
  'a sum with one added': [
    ({ scores, v }) => scores().apply('Exp').div(scores().apply('Exp').sum(3).add(1)).matmul(v),
    /divided by something other than their sum/,
  ],
  'a learned sink': [
    ({ b, q, scores, v, weight }) => {
      const sinks = weight(4, 1, 1).expand([q.dim(0), 4, q.dim(2), 1]);
      return b.concat([scores(), sinks], 3).softmax().slice(3, 0, -1).matmul(v);
    },
    /learned sink/,
  ],
  'weights from a Sigmoid': [({ scores, v }) => scores().apply('Sigmoid').matmul(v), /come from Sigmoid/],
  'weights from a LogSoftmax': [({ scores, v }) => scores().apply('LogSoftmax').matmul(v), /come from LogSoftmax/],
  'an Einsum of three operands': [
    ({ scores, v, weight }) =>
      scores()
        .softmax()
        .apply('Einsum', [v, weight(4, 8, 6)], { equation: 'bhij,bhjd,hdo->bio' }),
    /Einsum is no plain product of two tensors/,
  ],
  'a long way from the weights to the values': [
    ({ scores, v }) => [...Array(9).keys()].reduce((x, step) => x.add(step), scores().softmax()).matmul(v),
    /Add changes the weights/,
  ],
  'a rank that nothing tells': [
    ({ b, q, k, finish }) => {
      const [Q] = b.node({ opType: 'Binarizer', domain: 'ai.onnx.ml', inputs: [q], outputs: ['float32'] });
      return finish(Q.matmul(flipped(k)));
    },
    /rank of .*, which ai.onnx.ml.Binarizer makes/,
  ],
};

function assertRefused(model, reason) {
  const result = rewrite(model);
  assert.deepEqual([result.sites.length, result.skipped.length], [0, 1], JSON.stringify(result.skipped));
  assert.match(result.skipped[0].reason, reason);
  assert.deepEqual(result.model.encode(), model.encode());
}

describe('reasons', () => {
  for (const [title, [spell, reason]] of Object.entries(causes)) {
    it(`name ${title}`, async () => {
      const { model, feeds } = attentionModel(spell);
      await run(model, feeds[0]);
      assertRefused(model, reason);
    });
  }

  it('are not given for the activations of other layers', () => {
    const { model } = attentionModel(({ scores, finish, weight }) => {
      const hidden = finish(scores()).apply('Relu').matmul(weight(8, 8));
      return hidden.apply('Sigmoid').matmul(flipped(hidden));
    });
    assert.deepEqual(rewrite(model).skipped, []);
  });
});

describe('constants that are also listed as inputs', () => {
  function overridable(spell) {
    const built = attentionModel((parts) => {
      const ints = (name, data) => parts.b.weight(name, { type: 'int64', dims: [data.length], data });
      return spell({ ...parts, ints });
    });
    const { graph } = built.model.proto;
    const defaults = graph.initializer.map((stored) => valueInfo(stored.name, 'int64', tensorDims(stored)));
    graph.input = [...graph.input, ...defaults];
    return built;
  }

  it('stay overridable where the site does not need their values', async () => {
    const { model, feeds } = overridable(({ q, k, v, pad, ints }) => {
      const shape = ints('shape', [0, 4, -1, 8]);
      const [Q, K, V] = [q, k, v].map((x) => x.reshape(shape));
      const penalty = pad
        .apply('Unsqueeze', [ints('axes', [1, 2])])
        .cast('float32')
        .sub(1)
        .mul(1e30);
      return Q.matmul(flipped(K)).add(penalty).softmax().matmul(V);
    });
    const result = await rewriteAndCompare(model, feeds);
    assert.equal(result.sites.length, 1);
    assert.deepEqual(result.model.proto.graph.input, model.proto.graph.input);
  });

  it('are named where it does', () => {
    const { model } = overridable(({ scores, v, ints }) =>
      scores()
        .reshape(ints('same', [0, 0, 0, 0]))
        .softmax()
        .matmul(v),
    );
    assertRefused(model, /also listed as inputs/);
  });

  it('are not blamed for another fault', () => {
    const { model } = overridable(({ scores, finish, ints }) =>
      finish(scores().apply('Relu')).reshape(ints('flat', [-1])),
    );
    assertRefused(model, /comes from Relu/);
  });
});
