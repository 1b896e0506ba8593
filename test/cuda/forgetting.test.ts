import { ForgettingAttn } from '../../index.js';
import { gates } from '../ops/cases/forgetting-attn.js';
import { qkv } from '../ops/cases/shared.js';
import { referenceOf, runOn } from '../ops/harness.js';
import { seeded } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { cuda } from './backend.js';

describe(`ForgettingAttn on ${cuda.name}`, () => {
  it('does not read the values that it has forgotten', async () => {
    for (const queries of [1, 70]) {
      const log_gates = gates([1, 1, 900], () => -0.2);
      const inputs = { ...qkv(seeded(1), { heads: 1, queries, keys: 900 }), log_gates };
      // A NaN shows even under a weight of 0.
      const V = { ...inputs.V, data: inputs.V.data.map((x, at) => (at < 500 * 8 ? NaN : x)) };
      const actual = await runOn(cuda, ForgettingAttn, { inputs: { ...inputs, V } });
      assertClose(actual, referenceOf(ForgettingAttn, { inputs }), 1e-5);
    }
  });
});
