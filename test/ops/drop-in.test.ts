// With static shapes ORT checks and folds the branches at load, which the harness's dynamic shapes never make it do.
import { CoresetAttn, HyperAttn } from '../../index.js';
import { cpu } from '../support/backends.js';
import { seeded } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { causal } from './cases/hyper-attn.js';
import { padding, qkv } from './cases/shared.js';
import { referenceOf, runOn } from './harness.js';

describe('drop-ins over the kernels, with static shapes', () => {
  for (const [operator, attributes] of [
    [HyperAttn, causal],
    [CoresetAttn, { bins: 2, pivots: 2 }],
  ]) {
    for (const sizes of [{ queries: 30 }, { queries: 3, keys: 30 }, { queries: 30, keyHeads: 2, valueHeads: 4 }]) {
      it(`${operator.name} ${JSON.stringify(sizes)}`, async () => {
        const inputs = { ...qkv(seeded(0), { batch: 2, heads: 4, ...sizes }), mask: padding([30, -20], 30) };
        const call = { inputs, attributes, isStatic: true };
        assertClose(await runOn(cpu(), operator, call), referenceOf(operator, call), 1e-5);
      });
    }
  }
});
