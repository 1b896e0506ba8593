// Inputs and checks for the operators that solve or factorise.
import assert from 'node:assert/strict';
import { FlashAttn } from '../../index.js';
import { at } from '../../ops/shared/reference/attention.js';
import { tensor } from '../support/random.js';
import { relativeError } from '../support/run.js';
import { qkv } from './cases/shared.js';
import { decaying } from './cases/svd-attn.js';
import { referenceOf } from './harness.js';

/** Diffuse attention whose values depend on the keys, as in a trained model. */
export function smoothInputs(random) {
  const { Q, K } = qkv(random, { queries: 300 });
  return { Q, K: decaying(K, 0.7), V: K };
}

export function awkwardInputs(random) {
  const inputs = qkv(random, { queries: 100 });
  const repeating = (x, period) => tensor('float32', x.dims, (b, h, t, c) => at(x, b, h, t % period, c));
  return {
    'all zeros': qkv(random, { queries: 100, spread: 0 }),
    'identical keys': { ...inputs, K: repeating(inputs.K, 1) },
    'identical queries': { ...inputs, Q: repeating(inputs.Q, 1) },
    'two distinct tokens': { ...inputs, Q: repeating(inputs.Q, 2), K: repeating(inputs.K, 2) },
    'logits in the hundreds': qkv(random, { queries: 100, spread: 10 }),
    'logits in the tens of thousands': qkv(random, { queries: 100, spread: 100 }),
  };
}

/** Within the range of the values, and not much worse than an output of zeros. */
export function assertSensible(output, inputs, title, limit = 1.25) {
  const bound = Math.max(...inputs.V.data.map(Math.abs));
  assert.ok(
    output.data.every((x) => Math.abs(x) <= bound),
    `${title}: out of range`,
  );
  const error = relativeError(output, referenceOf(FlashAttn, { inputs }));
  assert.ok(error <= limit, `${title}: relative error ${error}`);
}
