// Attention over the pixels of an image or the voxels of a volume, as Keras writes it.
import assert from 'node:assert/strict';
import { ModelBuilder } from '../../index.js';
import { seeded, tensor } from '../support/random.js';
import { assertHas, attentionModel, opTypes, rewriteAndCompare } from './support.js';

const einsum = (equation, x, ...others) => x.apply('Einsum', others, { equation });
const logSumExp = (x, axes) => x.apply('ReduceLogSumExp', [], { axes });

const softmaxes = {
  ReduceLogSumExp: (x, axes) => x.sub(logSumExp(x, axes)).apply('Exp'),
  'a logarithm of a sum': (x, axes) =>
    x
      .sub(
        x
          .apply('Exp')
          .sum(...axes)
          .apply('Log'),
      )
      .apply('Exp'),
  ReduceLogSum: (x, axes) => x.sub(x.apply('Exp').apply('ReduceLogSum', [], { axes })).apply('Exp'),
  "TensorFlow's shifted log-sum"(x, axes) {
    const top = x.max(...axes);
    const shift = top.apply('Abs').less(Infinity).where(top, 0);
    const logSum = x
      .sub(shift)
      .apply('Exp')
      .sum(...axes)
      .apply('Log');
    return x.sub(logSum.add(shift)).apply('Exp');
  },
  'a quotient'(x, axes) {
    const exponentials = x.sub(x.max(...axes)).apply('Exp');
    return exponentials.div(exponentials.sum(...axes));
  },
  'a reciprocal': (x, axes) =>
    x
      .apply('Exp')
      .sum(...axes)
      .apply('Reciprocal')
      .mul(x.apply('Exp')),
  'a flattened Softmax': (x, [first]) => x.apply('Flatten', [], { axis: first }).softmax().reshape(x.shape()),
  'a flattened LogSoftmax': (x, [first]) =>
    x.apply('Flatten', [], { axis: first }).apply('LogSoftmax', [], { axis: 1 }).apply('Exp').reshape(x.shape()),
};

const runs = [
  { a: 2, b: 3, c: 2, f: 4, g: 3, m: 2, n: 2 },
  { a: 1, b: 1, c: 4, f: 2, g: 1, m: 3, n: 1 },
];
const fixed = { d: 2, e: 4, r: 3, s: 2, v: 5 };

/** Each letter is an axis. The softmax is over the last `keyAxes` of the scores. */
async function assertRewritten({ scoring, mixing, keyAxes, softmax = softmaxes.ReduceLogSumExp, mask, isStatic }) {
  const b = new ModelBuilder();
  const random = seeded(6);
  const used = isStatic ? runs.slice(0, 1) : runs;
  const feeds = used.map(() => ({}));
  const input = (name, labels, element = () => Math.fround(random.normal())) => {
    const sizesIn = (run) => [...labels].map((label) => ({ ...run, ...fixed, 1: 1 })[label] ?? label);
    used.forEach((run, at) => (feeds[at][name] = tensor('float32', sizesIn(run), element)));
    return b.input(name, 'float32', sizesIn(isStatic ? runs[0] : {}));
  };
  const [first, second, scored] = scoring.split(/,|->/);
  const scores = einsum(scoring, input('first', first), input('second', second)).mul(0.5);
  const logits = mask
    ? scores.add(
        input('kept', mask, () => random.uniform() < 0.4)
          .sub(1)
          .mul(1e9),
      )
    : scores;
  const axes = [...Array(scored.length).keys()].slice(-keyAxes);
  b.output('y', einsum(mixing, softmax(logits, axes), input('v', mixing.split(/,|->/)[1])));

  const result = await rewriteAndCompare(b.finish(), feeds);
  assert.deepEqual([result.sites.length, result.skipped], [1, []]);
  assertHas(result.sites[0], { keepsWeights: false });
  assert.ok(!opTypes(result.model).includes('Einsum'));
}

const image = { scoring: 'afgde,abcde->adbcfg', mixing: 'adbcfg,afgdv->abcdv', keyAxes: 2 };
const forms = {
  'fixed sizes': { ...image, isStatic: true },
  'three token axes': { scoring: 'afgnde,abcmde->adbcmfgn', mixing: 'adbcmfgn,afgndv->abcmdv', keyAxes: 3 },
  'one query axis on two key axes': { scoring: 'abde,afgde->adbfg', mixing: 'adbfg,afgdv->abdv', keyAxes: 2 },
  'two query axes on one key axis': { scoring: 'abcde,afde->adbcf', mixing: 'adbcf,afdv->abcdv', keyAxes: 1 },
  'an axis that is not attended over': { scoring: 'abfde,abcde->abdcf', mixing: 'abdcf,abfdv->abcdv', keyAxes: 1 },
  'channels first, without heads': { scoring: 'aebc,aefg->abcfg', mixing: 'abcfg,avfg->avbc', keyAxes: 2 },
  'no batch': { scoring: 'bce,fge->bcfg', mixing: 'bcfg,fgv->bcv', keyAxes: 2 },
  'key axes in another order in V': { ...image, mixing: 'adbcfg,agfdv->acbdv' },
  'grouped heads': { scoring: 'abcdre,afgde->adrbcfg', mixing: 'adrbcfg,afgdv->abcdrv', keyAxes: 2 },
  'channels on two axes': { scoring: 'abdse,afdes->adbf', mixing: 'adbf,afdrv->abdrv', keyAxes: 1 },
  'a mask of keys': { ...image, mask: 'a111fg' },
  'a mask of one key axis': { ...image, mask: 'a111f1' },
  'a mask of all pairs': { ...image, mask: 'a1bcfg' },
  'a mask of queries, whose rows give the sum of V': { ...image, mask: 'a1bc11' },
};

describe('tokens on several axes', () => {
  for (const [title, softmax] of Object.entries(softmaxes)) {
    it(`with a softmax by ${title}`, () => assertRewritten({ ...image, softmax }));
  }
  for (const [title, form] of Object.entries(forms)) it(`with ${title}`, () => assertRewritten(form));

  it('is not confused with a softmax over only one of them', () =>
    assert.rejects(assertRewritten({ ...image, keyAxes: 1 }), /does not run over the keys/));
});

describe('a softmax by logarithms', () => {
  for (const fill of [-1e9, -Infinity]) {
    it(`keeps a causal mask as a band, and the rows that ${fill} masks wholly`, async () => {
      const { model, feeds } = attentionModel(({ scores, causal, real, v }) =>
        softmaxes.ReduceLogSumExp(causal().and(real()).where(scores(), fill), [3]).matmul(v),
      );
      assertHas((await rewriteAndCompare(model, feeds)).sites[0], { causal: true, padding: true });
    });
  }

  it('is read from LogSoftmax, also behind an Einsum that transposes', async () => {
    const { model, feeds } = attentionModel(({ q, k, real, v }) => {
      const scores = einsum('...ji->...ij', einsum('...jd,...id->...ji', k, q));
      return real().where(scores, -1e9).apply('LogSoftmax', [], { axis: -1 }).apply('Exp').matmul(v);
    });
    assertHas((await rewriteAndCompare(model, feeds)).sites[0], { padding: true });
  });
});
