import assert from 'node:assert/strict';
import { LinearAttn, ModelBuilder } from '../../../index.js';
import { gatedScan } from '../../../ops/shared/body/gated-scan.js';
import { chunked } from '../../../ops/methods/linear-attn/body.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, assertSameOutputs } from '../../support/run.js';
import { everything, logDecays } from '../cases/linear-attn.js';
import { qkv } from '../cases/shared.js';
import { outputsOn, referenceOutputs, runOn } from '../harness.js';
import { changeTokens, inPieces } from '../streaming.js';

const n = 70;
const plain = qkv(seeded(1), { queries: n, valueChannels: 5 });
const full = everything(seeded(2), { queries: n, valueChannels: 5 });
const constant = (x) => tensor('float32', [1, 1, 1, 1], () => x);

/** Runs the nodes that `build` makes of these inputs. */
function runNodes(backend, feeds, build) {
  const b = new ModelBuilder();
  const inputs = Object.entries(feeds).map(([name, x]) => [name, b.input(name, x.type, x.dims)]);
  for (const [name, value] of Object.entries(build(Object.fromEntries(inputs)))) b.output(name, value);
  return backend.run(b.finish(), feeds);
}

/** (QKᵀ ⊙ D)V, where D is lower triangular and depends on the distance. */
function weighted({ Q, K, V }, weight) {
  const score = (h, i, j) => sum(count(Q.dims[3]).map((c) => at(Q, 0, h, i, c) * at(K, 0, h, j, c)));
  return tensor('float64', V.dims, (_b, h, i, c) =>
    sum(count(i + 1).map((j) => score(h, i, j) * weight(i - j) * at(V, 0, h, j, c))),
  );
}

describe("LinearAttn's chunked form", () => {
  it('equals the recurrence for any chunk size', async () => {
    const expected = referenceOutputs(LinearAttn, { inputs: full });
    for (const size of [1, 7, n, 100]) {
      const actual = await runNodes(portable, full, (inputs) => chunked(inputs, { reverse: 0, packed: '' }, size));
      assertSameOutputs(actual, expected, 1e-5, `size ${size}`);
    }
  });
});

for (const backend of [portable, cpu()]) {
  const attend = (inputs, attributes = {}) => runOn(backend, LinearAttn, { inputs, attributes });

  describe(`LinearAttn on ${backend.name}`, () => {
    it('weighs the lower triangle of QKᵀ by the powers of a constant decay, which is 1 by default', async () => {
      assertClose(
        await attend(plain),
        weighted(plain, () => 1),
        1e-5,
      );
      for (const decay of [0.9, 1e-20, 0]) {
        const expected = weighted(plain, (distance) => decay ** distance);
        assertClose(await attend({ ...plain, key_log_decay: constant(Math.log(decay)) }), expected, 1e-5);
      }
    });

    it('takes a scalar decay alike on either side, and as a vector', async () => {
      const logs = logDecays(seeded(3), [1, 2, n, 1]);
      const wide = (like) => tensor('float32', like.dims, (...index) => at(logs, ...index));
      const expected = await attend({ ...plain, key_log_decay: logs });
      for (const decay of [
        { value_log_decay: logs },
        { key_log_decay: wide(plain.K) },
        { value_log_decay: wide(plain.V) },
      ]) {
        assertClose(await attend({ ...plain, ...decay }), expected, 1e-5);
      }
    });

    it('is linear in each of Q, K and V', async () => {
      const inputs = { ...full, past_state: undefined };
      const mix = (x, y) => ({ ...x, data: x.data.map((value, i) => 2 * value - y.data[i]) });
      const base = await attend(inputs);
      for (const name of 'QKV') {
        const expected = mix(base, await attend({ ...inputs, [name]: plain[name] }));
        assertClose(await attend({ ...inputs, [name]: mix(inputs[name], plain[name]) }), expected, 1e-5);
      }
    });

    it('runs in reverse as it runs forward on flipped tokens', async () => {
      const flipped = (x) => tensor(x.type, x.dims, (b, h, t, c) => at(x, b, h, n - 1 - t, c));
      const forward = await attend(changeTokens(full, flipped));
      assertClose(await attend(full, { reverse: 1 }), flipped(forward), 1e-5);
    });

    it('gives the same in pieces, with the state carried, so later tokens change nothing', async () => {
      const pieces = await inPieces(backend, LinearAttn, { inputs: full }, [33, 1, 1, 0, 35]);
      assertSameOutputs(pieces, await outputsOn(backend, LinearAttn, { inputs: full }), 1e-5);
    });

    it('rejects a mask that is not key padding, and a decay or state of the wrong shape', async () => {
      const zeros = (...dims) => tensor('float32', dims, () => 0);
      for (const wrong of [
        { mask: tensor('bool', [n, n], () => true) },
        { mask: tensor('bool', [1, 2, 1, n], () => true) },
        { key_log_decay: zeros(1, 2, n, 5) },
        { value_log_decay: zeros(1, 2, n - 1, 5) },
        { past_state: zeros(1, 2, 5, 8) },
      ]) {
        await assert.rejects(attend({ ...plain, ...wrong }), backend === portable ? Error : /the shape of/);
      }
    });

    it('makes a gated scan', async () => {
      const random = seeded(4);
      const [x, logGates] = [random.floats([2, 3, n, 19]), logDecays(random, [2, 3, n, 19], 2)];
      for (const start of [{}, { past: random.floats([2, 3, 1, 19]) }]) {
        const y = (b, h, t, c) => {
          if (t < 0) return start.past ? at(start.past, b, h, 0, c) : 0;
          const gate = Math.exp(at(logGates, b, h, t, c));
          return gate * y(b, h, t - 1, c) + (1 - gate) * at(x, b, h, t, c);
        };
        const state = tensor('float64', [2, 3, 1, 19], (b, h, _t, c) => y(b, h, n - 1, c));
        const actual = await runNodes(backend, { x, logGates, ...start }, (v) => gatedScan(v.x, v.logGates, v.past));
        assertSameOutputs(actual, { y: tensor('float64', x.dims, y), state }, 1e-5);
      }
    });
  });
}
