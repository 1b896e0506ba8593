// What comes before the attention must not cost its site.
import assert from 'node:assert/strict';
import { valueInfo } from '../../builder/builder.js';
import { mergeHeads, splitHeads } from '../../builder/layers.js';
import { ModelBuilder, rewrite } from '../../index.js';
import { seeded } from '../support/random.js';
import { runEach } from '../support/run.js';
import { rewriteAndCompare } from './support.js';

const random = seeded(9);
const feeds = [{ x: random.floats([2, 7, 16]) }, { x: random.floats([3, 4, 16]) }];
const weight = (b, ...dims) => b.weight(b.model.freshName('w'), random.floats(dims, 0.3));
const projected = (x) => x.matmul(weight(x.builder, 16, 16)).add(weight(x.builder, 16));
const other = (domain, opType, inputs, attributes) =>
  inputs[0].builder.node({ opType, domain, inputs, attributes, outputs: ['float32'] })[0];

/** An operator that ORT runs, and for which attnpack has no rule. */
const unknown = (x) => other('ai.onnx.ml', 'Scaler', [x], { scale: { floats: [0.5] }, offset: { floats: [0.1] } });

const fused = (q, k, v) => other('com.microsoft', 'MultiHeadAttention', [q, k, v], { num_heads: 2 });
const attentions = {
  'one head, whose values are not projected': (x) =>
    projected(x)
      .matmul(projected(x).transpose(0, 2, 1))
      .softmax()
      .matmul(x),
  'several heads'(x) {
    const [q, k, v] = [x, x, x].map((input) => splitHeads(projected(input), 2));
    return mergeHeads(
      q
        .matmul(k.transpose(0, 1, 3, 2))
        .softmax()
        .matmul(v),
    );
  },
  'a causal mask and heads from its shape'(x) {
    const shape = x.builder.concat([x.shape().slice(0, 0, -1), x.builder.ints([2, 8])], 0);
    const [q, k, v] = [x, x, x].map((input) => projected(input).reshape(shape).transpose(0, 2, 1, 3));
    const positions = x.builder.range(x.dim(1));
    const allowed = positions.lessOrEqual(positions.unsqueeze(1));
    return allowed
      .where(q.matmul(k.transpose(0, 1, 3, 2)), -1e9)
      .softmax()
      .matmul(v);
  },
  Einsum(x) {
    const scores = projected(x).apply('Einsum', [x], { equation: 'bid,bjd->bij' });
    return scores.softmax().apply('Einsum', [x], { equation: 'bij,bjd->bid' });
  },
  MultiHeadAttention: (x) => fused(projected(x), projected(x), projected(x)),
  Attention: (x) =>
    other('com.microsoft', 'Attention', [x, weight(x.builder, 16, 48), weight(x.builder, 48)], { num_heads: 2 }),
};

const sources = {
  'an unknown operator': unknown,
  'a bidirectional LSTM'(x) {
    const weights = [weight(x.builder, 2, 32, 16), weight(x.builder, 2, 32, 8)];
    const steps = x.transpose(1, 0, 2).apply('LSTM', weights, { hidden_size: 8, direction: 'bidirectional' });
    return steps.transpose(2, 0, 1, 3).reshape([0, 0, -1]);
  },
};

async function assertRewritten(spell, annotations = [], opset = 17) {
  const b = new ModelBuilder(opset);
  b.output('y', spell(b.input('x', 'float32', ['batch', 'tokens', 16])));
  b.model.proto.graph.valueInfo = annotations;
  const { sites, skipped } = await rewriteAndCompare(b.finish(), feeds);
  assert.deepEqual([sites.length, skipped], [1, []]);
}

describe('operators before the attention', () => {
  for (const [source, before] of Object.entries(sources)) {
    for (const [title, attend] of Object.entries(attentions)) {
      it(`${source}, then ${title}`, () => assertRewritten((x) => attend(before(x))));
    }
  }

  for (const operands of ['q', 'k', 'v', 'qk', 'qkv']) {
    it(`an unknown operator on the heads of ${operands}`, () =>
      assertRewritten((x) => {
        const [q, k, v] = [...'qkv'].map((name) => {
          const heads = splitHeads(projected(x), 2);
          return operands.includes(name) ? unknown(heads) : heads;
        });
        const positions = x.builder.range(x.dim(1));
        const penalty = positions.lessOrEqual(positions.unsqueeze(1)).where(0, -1e9);
        return mergeHeads(
          q
            .matmul(k.transpose(0, 1, 3, 2))
            .mul(0.3)
            .add(penalty)
            .softmax()
            .matmul(v),
        );
      }));
  }

  const masked = {
    added: (scores, penalty) => scores.add(penalty),
    'as a condition': (scores, penalty) => penalty.greater(0).where(scores, -1e9),
  };
  for (const [title, mask] of Object.entries(masked)) {
    it(`a mask of unknown rank, ${title}`, () =>
      assertRewritten((x) => {
        const [q, k, v] = [x, x, x].map((input) => splitHeads(projected(input), 2));
        const penalty = unknown(x.mean(2).squeeze(2)).unsqueeze(1, 2);
        return mergeHeads(
          mask(q.matmul(k.transpose(0, 1, 3, 2)), penalty)
            .softmax()
            .matmul(v),
        );
      }));
  }

  it('a bias of unknown rank that has fewer axes than the scores', () =>
    assertRewritten((x) => {
      const [q, k, v] = [x, x, x].map((input) => splitHeads(projected(input), 2));
      const bias = unknown(x.mean(0, 2).squeeze(0, 2));
      return mergeHeads(
        q
          .matmul(k.transpose(0, 1, 3, 2))
          .add(bias)
          .softmax()
          .matmul(v),
      );
    }));

  it('an unknown operator, then a fused node whose heads only a stale annotation gives', () => {
    const spell = (x) => {
      const heads = projected(unknown(x))
        .reshape([x.dim(0), x.dim(1), -1, 8])
        .transpose(0, 2, 1, 3);
      x.builder.rename(heads, 'heads');
      return heads.apply('Attention', [heads, heads]);
    };
    return assertRewritten(spell, [valueInfo('heads', 'float32', [2, 2, 7, 8])], 23);
  });

  it('an unknown operator, then a fused node whose width only a stale annotation gives', () => {
    const spell = (x) => {
      const hidden = unknown(x);
      x.builder.rename(hidden, 'hidden');
      return fused(hidden, hidden, hidden);
    };
    return assertRewritten(spell, [valueInfo('hidden', 'float32', [2, 7, 16])]);
  });

  describe('unknown operators, after which only annotations say that Q and K are equally long', () => {
    const annotations = [...'qkv'].map((name) => valueInfo(name, 'float32', ['batch', 'tokens', 16]));
    const operands = (queries, keys) =>
      [queries, keys, keys].map((source, at) => {
        const operand = unknown(projected(source));
        source.builder.rename(operand, 'qkv'[at]);
        return operand;
      });
    const causal = (queries, keys) =>
      other('com.microsoft', 'MultiHeadAttention', operands(queries, keys), { num_heads: 2, unidirectional: 1 });

    it('then MultiHeadAttention', () => assertRewritten((x) => causal(x, x), annotations));

    it('then GroupQueryAttention', () =>
      assertRewritten((x) => {
        const lengths = [x.dim(1).sub(1).expand(x.dim(0)), x.dim(1).reshape([])].map((size) => size.cast('int32'));
        return x.builder.node({
          opType: 'GroupQueryAttention',
          domain: 'com.microsoft',
          inputs: [...operands(x, x), undefined, undefined, ...lengths],
          attributes: { num_heads: 2, kv_num_heads: 2 },
          outputs: ['float32', 'float32', 'float32'],
        })[0];
      }, annotations));

    it('fails to run if they are wrong', async () => {
      const b = new ModelBuilder();
      b.output('y', causal(b.input('x', 'float32', ['batch', 'n', 16]), b.input('z', 'float32', ['batch', 'm', 16])));
      b.model.proto.graph.valueInfo = annotations;
      const { model } = rewrite(b.finish());
      await assert.rejects(runEach(model, [{ ...feeds[0], z: random.floats([2, 9, 16]) }]), /Reshape/);
    });
  });
});
