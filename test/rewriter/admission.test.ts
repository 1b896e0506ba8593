import assert from 'node:assert/strict';
import { operators } from '../../index.js';
import { refusalOf } from '../../rewriter/choice.js';

const refusal = (op, traits) => refusalOf({ traits, attributes: {}, sizes: {} }, { op });

describe('admission', () => {
  it('keeps drop-ins without a causal form from a causal site, and says so before blaming its bias', () => {
    for (const op of ['CoresetAttn', 'CrossScaleAttn', 'GroupSoftmax', 'NystromAttn', 'SVDAttn'])
      assert.match(refusal(op, { causal: true, bias: { perHead: true } }), /the site is causal/);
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
