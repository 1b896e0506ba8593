import assert from 'node:assert/strict';
import { operators } from '../../index.js';
import { refusalOf } from '../../rewriter/choice.js';

const refusal = (op, traits) => refusalOf({ traits, attributes: {}, sizes: {} }, { op });
const refusedAs = (reason, traits) =>
  operators.map(({ name }) => name).filter((op) => reason.test(refusal(op, traits) ?? ''));

describe('admission', () => {
  it('keeps the operators that summarise all keys from a causal site, and says so before blaming its bias', () => {
    assert.deepEqual(refusedAs(/the site is causal/, { causal: true, bias: { perHead: true } }), [
      ...['CoresetAttn', 'GroupSoftmax', 'NystromAttn', 'SVDAttn'],
      ...['CrossScaleAttn', 'InfiniteAttn', 'RankBiasAttn', 'SparseLinearAttn'],
    ]);
  });

  it('gives a window to FlashAttn alone', () => {
    for (const causal of [false, true]) {
      const admitted = operators.filter(({ name }) => !refusal(name, { causal, window: { left: 3 } }));
      assert.deepEqual(
        admitted.map(({ name }) => name),
        ['FlashAttn'],
      );
    }
  });
});
