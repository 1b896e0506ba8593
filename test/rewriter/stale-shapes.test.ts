import assert from 'node:assert/strict';
import { valueInfo } from '../../builder/builder.js';
import { emptyGraph } from '../../builder/graph/graph.js';
import { mergeHeads, splitHeads } from '../../builder/layers.js';
import { toNumber } from '../../builder/onnx/proto.js';
import { ModelBuilder, rewrite } from '../../index.js';
import { seeded } from '../support/random.js';
import { runEach } from '../support/run.js';
import { withStaleShapes } from '../support/stale.js';
import { assertHas, rewriteAndCompare } from './support.js';

const random = seeded(8);
const sizes = [
  [1, 7],
  [3, 4],
  [2, 11],
];
const feeds = sizes.map(([batch, tokens]) => ({ x: random.floats([batch, tokens, 16]) }));

/** Causal attention, which counts the tokens of the model's input and so runs in spite of stale shapes. */
function attend(x, input) {
  const b = x.builder;
  const projected = () => splitHeads(x.matmul(b.weight(b.model.freshName('w'), random.floats([16, 16], 0.3))), 2);
  const positions = b.range(input.dim(1));
  const penalty = positions.lessOrEqual(positions.unsqueeze(1)).where(0, -1e9);
  const scores = projected().matmul(projected().transpose(0, 1, 3, 2));
  return mergeHeads(scores.add(penalty).softmax().matmul(projected()));
}

function modelOf(spell) {
  const b = new ModelBuilder();
  const x = b.input('x', 'float32', ['batch', 'tokens', 16]);
  [spell(x, b)].flat().forEach((output, at) => b.output(`y${at}`, output));
  return b.finish();
}

async function assertRewritten(model) {
  const result = await rewriteAndCompare(model, feeds);
  assertHas(result.sites[0], { causal: true });
  assert.deepEqual(result.model.proto.graph.output, model.proto.graph.output);
  return result.model;
}

const declaredSizes = (model, name) =>
  model.proto.graph.valueInfo
    .find((info) => info.name === name)
    .type.tensorType.shape.dim.map((dim) => dim.dimParam || toNumber(dim.dimValue) || undefined);

describe('stale shapes', () => {
  for (const outputs of [false, true]) {
    it(`in value_info${outputs ? ' and on outputs' : ''}`, () =>
      assertRewritten(
        withStaleShapes(
          modelOf((x) => attend(x, x)),
          feeds[0],
          { outputs },
        ),
      ));
  }

  it('after a recurrence', () => {
    const model = modelOf((x, b) => {
      const weights = ['W', 'R'].map((name) => b.weight(name, random.floats([1, 48, 16], 0.3)));
      const steps = x.transpose(1, 0, 2).apply('GRU', weights, { hidden_size: 16 });
      return attend(steps.squeeze(1).transpose(1, 0, 2), x);
    });
    return assertRewritten(withStaleShapes(model, feeds[0]));
  });

  it('after an operator without a shape rule', () => {
    const model = modelOf((x, b) => {
      const scaler = { opType: 'Binarizer', domain: 'ai.onnx.ml', inputs: [x], outputs: ['float32'] };
      const [hidden] = b.node(scaler);
      b.rename(hidden, 'hidden');
      return attend(hidden, x);
    });
    model.proto.graph.valueInfo = [valueInfo('hidden', 'float32', [1, 7, 16])];
    return assertRewritten(model);
  });

  it('on an output that the attention reads', async () => {
    const model = modelOf((x) => [x.apply('Tanh'), attend(x.apply('Tanh'), x)]);
    model.proto.graph.output[0] = valueInfo('y0', 'float32', [1, 7, 16]);
    await assertRewritten(model);
  });

  it('in the branches of an If', () => {
    const model = modelOf((x, b) => {
      const branch = (factor) => () => attend(x.mul(factor), x).reshape(x.shape());
      return b.branch(x.dim(1).greater(5), branch(1), branch(2));
    });
    const stale = withStaleShapes(model, feeds[0], { outputs: false });
    // ORT cannot run the original if they reach a branch's result, so only the tensors with heads have them.
    for (const { g } of stale.graph.producer('y0').attribute) {
      g.valueInfo = g.valueInfo.filter(({ type }) => type.tensorType.shape.dim.length === 4);
      g.output = [valueInfo(g.output[0].name, 'float32')];
    }
    return assertRewritten(stale);
  });

  it('on the state of a Loop, in its body and after it', async () => {
    const model = modelOf((x, b) => {
      const first = b.nodes.length;
      const next = attend(b.value('state', 'float32'), x).apply('Tanh');
      const again = b.copy(b.value('go', 'bool'));
      const body = {
        ...emptyGraph('body'),
        input: [
          valueInfo('round', 'int64', []),
          valueInfo('go', 'bool', []),
          valueInfo('state', 'float32', [1, 7, 16]),
        ],
        node: b.nodes.splice(first),
        output: [valueInfo(again.name, 'bool', []), valueInfo(next.name, 'float32', [1, 7, 16])],
      };
      const inputs = [b.weight('rounds', { type: 'int64', dims: [], data: [2] }), undefined, x];
      const [last] = b.node({ opType: 'Loop', inputs, attributes: { body: { graph: body } }, outputs: ['float32'] });
      return last;
    });
    await assertRewritten(model);
  });

  for (const [place, declared] of [
    ['declared on its result', [1, 7, 16]],
    ['inferred from its state', undefined],
  ]) {
    it(`keeps the shape that a Loop of no rounds gives, ${place}`, async () => {
      const model = modelOf((x, b) => {
        const first = b.nodes.length;
        const [next, each] = ['Tanh', 'Relu'].map((op) => b.value('state', 'float32').apply(op));
        const again = b.copy(b.value('go', 'bool'));
        const body = {
          ...emptyGraph('body'),
          input: [
            valueInfo('round', 'int64', []),
            valueInfo('go', 'bool', []),
            valueInfo('state', 'float32', [1, 7, 16]),
          ],
          node: b.nodes.splice(first),
          output: [
            valueInfo(again.name, 'bool', []),
            valueInfo(next.name, 'float32'),
            valueInfo(each.name, 'float32', declared),
          ],
        };
        // No rounds for a batch of 1.
        const inputs = [x.dim(0).sub(1).reshape([]), undefined, x];
        const attributes = { body: { graph: body } };
        const [, all] = b.node({ opType: 'Loop', inputs, attributes, outputs: ['float32', 'float32'] });
        return [attend(x, x), all];
      });
      const rewritten = await assertRewritten(model);
      const [{ y1 }] = await runEach(rewritten, feeds);
      assert.deepEqual(y1.dims, [0, 1, 7, 16]);
    });
  }

  it('leaves the sizes and names that are right, which ORT needs for its fusions', () => {
    const model = modelOf((x, b) => {
      b.rename(x.apply('Tanh'), 'right');
      b.rename(x.apply('Relu'), 'wrong');
      return [x.apply('Abs'), attend(x.apply('Tanh').add(x.apply('Relu')).add(x.apply('Abs')), x)];
    });
    const { graph } = model.proto;
    graph.output[0] = valueInfo('y0', 'float32', ['batch', 'tokens', 16]);
    graph.valueInfo = [
      valueInfo('right', 'float32', ['batch', 'tokens', 16]),
      valueInfo('wrong', 'float32', [1, 'batch', 16]),
    ];
    const rewritten = rewrite(model).model;
    assert.deepEqual(declaredSizes(rewritten, 'right'), ['batch', 'tokens', 16]);
    assert.deepEqual(declaredSizes(rewritten, 'wrong'), [undefined, undefined, 16]);
    assert.ok(rewritten.graph.producer('y0').opType === 'Abs');
  });
});
