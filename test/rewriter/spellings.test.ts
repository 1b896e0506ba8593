import assert from 'node:assert/strict';
import { rewrite } from '../../index.js';
import { tensor } from '../support/random.js';
import { lowest } from '../support/tensors.js';
import { assertHas, attentionModel, opTypes, rewriteAndCompare } from './support.js';

const perKey = { perHead: false, perQuery: false };
const dense = { perHead: false, perQuery: true };
const plain = { causal: false, window: undefined, mask: undefined, bias: undefined };
const einsum = (equation, x, y) => x.apply('Einsum', [y], { equation });
const merged = (x) => x.reshape([x.dim(0).mul(4), x.dim(2), 8]);
const repeated = (x) => x.unsqueeze(2).expand([1, 1, 2, 1, 1]).reshape([0, 4, -1, 8]);

/** Title: how it is spelled, what the site must say, and options for the model. */
const spellings = {
  'no scale': [
    ({ scores, finish }) => finish(scores()),
    { ...plain, scale: 1, heads: 4, queries: 'queries', keys: 'keys' },
  ],
  'scales on Q, K and the product': [
    ({ q, k, finish }) =>
      finish(
        q
          .mul(0.5)
          .matmul(k.div(4).transpose(0, 1, 3, 2))
          .mul(2),
      ),
    { scale: 0.25 },
  ],
  'a scale computed from the shape': [
    ({ q, scores, finish }) => finish(scores().div(q.dim(3).cast('float32').apply('Sqrt'))),
    { scale: Math.fround(1 / Math.fround(Math.sqrt(8))) },
  ],
  'a scale known only at run time': [({ q, scores, finish }) => finish(scores().div(q.dim(2).cast('float32'))), plain],
  'a learned scale for each head': [({ scores, finish, weight }) => finish(scores().mul(weight(4, 1, 1))), plain],
  'a scale after the bias and mask': [
    ({ scores, finish, weight, real }) =>
      finish(
        real()
          .where(scores().add(weight(4, 1, 1)), -1e9)
          .div(4),
      ),
    { scale: 0.25, padding: true },
  ],
  'a soft cap': [({ scores, finish }) => finish(scores().div(6).apply('Tanh').mul(3)), { scale: 0.5, softcap: 3 }],
  'a negative soft cap': [({ scores, finish }) => finish(scores().apply('Tanh').mul(-2)), { scale: -2, softcap: 2 }],
  'scores with the keys first': [
    ({ q, k, v }) => {
      const weights = k.matmul(q.transpose(0, 1, 3, 2)).apply('Softmax', [], { axis: 2 });
      return v.transpose(0, 1, 3, 2).matmul(weights);
    },
    plain,
  ],
  'Einsum with ellipses and tokens before heads': [
    ({ q, k, v }) => {
      const [Q, K, V] = [q, k, v].map((x) => x.transpose(0, 2, 1, 3));
      return einsum('...hij,...jhd->...ihd', einsum('...ihd,...jhd->...hij', Q, K).softmax(), V);
    },
    { heads: 4 },
  ],
  'batch and heads merged, and apart for the mask': [
    ({ q, k, v, real }) => {
      const scores = merged(q).matmul(merged(k).transpose(0, 2, 1));
      const logits = scores.reshape([q.dim(0), 4, scores.dim(1), scores.dim(2)]).add(real().where(0, lowest));
      return logits.reshape(scores.shape()).softmax().matmul(merged(v));
    },
    { heads: 4, padding: true, mask: perKey },
  ],
  'a softmax spelled out, with the maximum taken off': [
    ({ scores, v }) => {
      const exponentials = scores().sub(scores().max(-1)).apply('Exp');
      return exponentials.div(exponentials.sum(-1)).matmul(v);
    },
    plain,
  ],
  'the flattening Softmax of opset 11': [
    ({ scores, v }) => scores().apply('Softmax', [], { axis: 3 }).matmul(v),
    plain,
    { opset: 11 },
  ],
  'Dropout and casts around the softmax': [
    ({ scores, v }) => scores().cast('float64').softmax().cast('float32').apply('Dropout').matmul(v),
    plain,
  ],
  'repeated key heads': [
    ({ q, k, v }) =>
      q
        .matmul(repeated(k).transpose(0, 1, 3, 2))
        .softmax()
        .matmul(repeated(v)),
    { heads: 4, keyHeads: 2 },
    { keyHeads: 2 },
  ],
  'tiled key heads, which are not grouped heads': [
    ({ q, k, v }) => {
      const tiled = (x) => x.unsqueeze(1).expand([1, 2, 1, 1, 1]).reshape([0, 4, -1, 8]);
      return q
        .matmul(tiled(k).transpose(0, 1, 3, 2))
        .softmax()
        .matmul(tiled(v));
    },
    { keyHeads: 4 },
    { keyHeads: 2 },
  ],
  'one key head, broadcast': [({ scores, finish }) => finish(scores()), { keyHeads: 1 }, { keyHeads: 1 }],
  'groups on a fifth axis': [
    ({ q, k, v, real }) => {
      const scores = q.reshape([0, 2, 2, -1, 8]).matmul(k.unsqueeze(2).transpose(0, 1, 2, 4, 3));
      return real().unsqueeze(1).where(scores, -1e4).softmax().matmul(v.unsqueeze(2));
    },
    { heads: 4, keyHeads: 2, padding: true },
    { keyHeads: 2 },
  ],
  'learned queries for all heads': [
    ({ k, finish, weight }) => finish(weight(2, 8).matmul(k.transpose(0, 1, 3, 2))),
    { queries: 2 },
  ],

  ...Object.fromEntries(
    [lowest, -1e9].map((fill) => [
      `causality and padding, added as ${fill}`,
      [
        ({ scores, finish, causal, real }) => finish(scores().add(causal().and(real()).where(0, fill))),
        { causal: true, padding: true, mask: perKey, bias: undefined },
      ],
    ]),
  ),
  'causality and padding, added one after the other': [
    ({ scores, finish, causal, pad }) =>
      finish(scores().add(causal().where(0, lowest)).add(pad.cast('float32').sub(1).mul(-lowest).unsqueeze(1, 2))),
    { causal: true, padding: true, bias: perKey },
  ],
  '−∞ with no guard, so that empty rows are NaN': [
    ({ scores, finish, real }) => finish(real().where(scores(), -Infinity)),
    { padding: true },
  ],
  '−∞ with NaN set to zero': [
    ({ scores, v, causal, real }) => {
      const weights = scores().add(causal().and(real()).where(0, -Infinity)).softmax();
      return weights.builder.op('IsNaN', [weights], {}, 'bool').where(0, weights).matmul(v);
    },
    { causal: true, padding: true, keepsWeights: false },
  ],
  'masked weights set to zero again': [
    ({ scores, v, real }) => real().not().where(0, real().not().where(lowest, scores()).softmax()).matmul(v),
    { padding: true },
  ],
  'a fill before the bias': [
    ({ scores, finish, causal, weight }) =>
      finish(
        causal()
          .where(scores(), -3)
          .add(weight(4, 1, 1)),
      ),
    { causal: true },
  ],
  'a fill after the bias': [
    ({ scores, finish, causal, real, weight }) =>
      finish(
        causal()
          .and(real())
          .where(scores().add(weight(4, 1, 1)), -3),
      ),
    { causal: true, mask: perKey },
  ],
  'biases on both sides of a fill': [
    ({ scores, finish, causal, weight }) =>
      finish(
        causal()
          .where(scores().add(weight(4, 1, 1)), -3)
          .sub(weight(4, 1, 1)),
      ),
    { causal: false, mask: dense },
  ],
  'a mask by multiplication': [
    ({ scores, finish, causal }) => {
      const ones = causal().cast('float32');
      return finish(scores().mul(ones).sub(ones.mul(-1).add(1).mul(1e4)));
    },
    { causal: true, mask: undefined, bias: undefined },
  ],
  'masks clamped at the lowest float': [
    ({ scores, finish, causal, real }) =>
      finish(scores().add(causal().where(0, lowest)).add(real().where(0, lowest)).apply('Max', [lowest])),
    {},
  ],
  'a triangle from the top left, of the shape of the scores': [
    ({ b, scores, finish }) => {
      const ones = b.scalar(1).expand(scores().shape());
      return finish(ones.apply('Trilu', [], { upper: 0 }).equal(0).where(lowest, scores()));
    },
    { causal: true, mask: undefined },
  ],
  'a stored triangle, sliced': [
    ({ b, q, k, scores, finish }) => {
      const stored = b.weight(
        'triangle',
        tensor('bool', [16, 16], (i, j) => j <= i),
      );
      return finish(stored.slice(0, 0, q.dim(2)).slice(1, 0, k.dim(2)).where(scores(), -1e4));
    },
    { causal: true, mask: undefined },
  ],
  'a stored matrix that is almost a triangle': [
    ({ b, q, k, scores, finish }) => {
      const stored = b.weight(
        'almost',
        tensor('bool', [16, 16], (i, j) => j <= i && !(i === 4 && j === 2)),
      );
      return finish(stored.slice(0, 0, q.dim(2)).slice(1, 0, k.dim(2)).where(scores(), -1e4));
    },
    { causal: false, mask: dense },
  ],
  'a triangle that leaves out the diagonal': [
    ({ scores, finish, i, j }) => finish(j().less(i()).where(scores(), lowest)),
    { causal: true },
  ],
  'the opposite triangle': [
    ({ scores, finish, i, j }) => finish(i().lessOrEqual(j()).where(scores(), lowest)),
    { causal: false, window: { left: 0, right: undefined } },
  ],
  'a window to both sides': [
    ({ scores, finish, i, j }) => finish(i().sub(j()).apply('Abs').less(3).where(scores(), lowest)),
    { causal: false, window: { left: 2, right: 2 }, mask: undefined },
  ],
  'everything but a window': [
    ({ scores, finish, i, j }) => finish(i().sub(j()).apply('Abs').greater(1).where(scores(), lowest)),
    { window: undefined, mask: dense },
  ],
  'a window with a sink, which is not one band': [
    ({ scores, finish, i, j }) => finish(i().sub(j()).apply('Abs').less(2).or(j().equal(0)).where(scores(), lowest)),
    {},
  ],
  'blocks on the diagonal': [
    ({ scores, finish, i, j }) => finish(i().div(3).equal(j().div(3)).where(scores(), lowest)),
    { causal: false, mask: dense },
  ],
  'a bias by distance beside a causal mask': [
    ({ scores, finish, i, j, causal, weight }) =>
      finish(
        scores()
          .add(
            j()
              .sub(i())
              .cast('float32')
              .mul(weight(4, 1, 1)),
          )
          .add(causal().where(0, -Infinity)),
      ),
    { causal: true, bias: { perHead: true, perQuery: true } },
  ],
  'a square triangle that one query broadcasts over its cache': [
    ({ scores, finish, i }) => finish(scores().add(i().transpose(1, 0).lessOrEqual(i()).where(0, lowest))),
    { causal: false },
    {
      lengths: [
        [7, 7],
        [1, 6],
      ],
    },
  ],
};

describe('spellings of attention', () => {
  for (const [title, [spell, expected, options]] of Object.entries(spellings)) {
    it(title, async () => {
      const { model, feeds } = attentionModel(spell, options);
      const { sites, skipped, model: rewritten } = await rewriteAndCompare(model, feeds);
      assert.deepEqual([sites.length, skipped], [1, []]);
      assertHas(sites[0], expected);
      assert.deepEqual(
        opTypes(rewritten).filter((op) => /Softmax|Exp$|MatMul|Einsum/.test(op)),
        [],
      );
    });
  }

  it('keeps weights that are also an output', async () => {
    const { model, feeds } = attentionModel(({ scores, finish }) => [finish(scores()), scores().softmax()]);
    assertHas((await rewriteAndCompare(model, feeds)).sites[0], { keepsWeights: true });
  });

  it('rewrites attention that feeds straight into attention', async () => {
    const { model, feeds } = attentionModel(({ k, scores, finish }) =>
      finish(finish(scores()).matmul(k.transpose(0, 1, 3, 2))),
    );
    assert.deepEqual(opTypes((await rewriteAndCompare(model, feeds)).model), ['FlashAttn', 'FlashAttn']);
  });
});

const nearMisses = {
  'a softmax over the queries': [
    ({ scores, v }) => scores().apply('Softmax', [], { axis: 2 }).matmul(v),
    /does not run over the keys/,
  ],
  'a softmax over queries and keys, by the default of opset 11': [
    ({ scores, v }) => scores().apply('Softmax').matmul(v),
    /does not run over the keys/,
    { opset: 11 },
  ],
  'weights used the other way round': [
    ({ scores, q }) => scores().softmax().transpose(0, 1, 3, 2).matmul(q),
    /does not run over the keys/,
  ],
  'a Relu on the scores': [({ scores, finish }) => finish(scores().apply('Relu')), /comes from Relu/],
  'clipped scores': [({ scores, finish }) => finish(scores().apply('Clip', [-2, 2])), /Clip limits its scores/],
  'a clamp at which masked scores still differ': [
    ({ scores, finish, real }) => finish(scores().add(real().where(0, -65504)).apply('Max', [-65504])),
    /clamped at -65504/,
  ],
  'scores squared': [({ scores, finish }) => finish(scores().mul(scores())), /multiplied by a tensor/],
  'a factor for each key': [
    ({ scores, finish, pad }) => finish(scores().mul(pad.cast('float32').unsqueeze(1, 2))),
    /multiplied by a tensor/,
  ],
  'a cap after the mask': [({ scores, finish, real }) => finish(real().where(scores(), -1e4).apply('Tanh')), /Tanh/],
  'a factor on the weights': [
    ({ scores, v, weight }) =>
      scores()
        .softmax()
        .mul(weight(4, 1, 1))
        .matmul(v),
    /Mul changes the weights/,
  ],
  'weights zeroed where no mask was': [
    ({ scores, v, real }) => real().where(scores().softmax(), 0).matmul(v),
    /set to zero after/,
  ],
  'dropout while training': [
    ({ b, scores, v }) =>
      scores()
        .softmax()
        .apply('Dropout', [0.5, b.scalar(1, 'bool')])
        .matmul(v),
    /Dropout changes the weights/,
  ],
  'a layer of stored weights': [
    ({ q, weight }) => q.matmul(weight(8, 6)).softmax().matmul(weight(6, 8)),
    /product with weights/,
  ],
  'weights that go nowhere': [({ scores }) => scores().softmax(), /not multiplied with values/],
  'a Reshape that mixes queries and keys': [
    ({ q, k, scores }) =>
      scores()
        .reshape([0, 0, k.dim(2), q.dim(2)])
        .softmax()
        .matmul(q),
    /does not pair queries with keys|mix queries and keys/,
  ],
  float64: [
    ({ q, k, v }) =>
      q
        .cast('float64')
        .matmul(k.cast('float64').transpose(0, 1, 3, 2))
        .softmax()
        .matmul(v.cast('float64')),
    /element type is float64/,
  ],
};

describe('near misses', () => {
  for (const [title, [spell, reason, options]] of Object.entries(nearMisses)) {
    it(`reports ${title}, and leaves it untouched`, () => {
      const { model } = attentionModel(spell, options);
      const { sites, skipped, model: result } = rewrite(model);
      assert.deepEqual([sites, skipped.length], [[], 1]);
      assert.match(skipped[0].reason, reason);
      assert.deepEqual(result.encode(), model.encode());
    });
  }

  it("says nothing of a classifier's softmax", () => {
    assert.deepEqual(rewrite(attentionModel(({ q, weight }) => q.matmul(weight(8, 3)).softmax()).model).skipped, []);
  });
});
