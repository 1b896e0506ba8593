import assert from 'node:assert/strict';
import { GroupSoftmax } from '../../../index.js';
import { NystromAttn } from '../../../ops/methods/nystrom-attn/index.js';
import { at } from '../../../ops/shared/reference/attention.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { assertSensible, awkwardInputs, smoothInputs } from '../algebra.js';
import { qkv } from '../cases/shared.js';
import { exact, runOn } from '../harness.js';

for (const backend of [portable, cpu()]) {
  describe(`NystromAttn on ${backend.name}`, () => {
    const nystrom = (inputs, attributes) => runOn(backend, NystromAttn, { inputs, attributes });
    const inputs = qkv(seeded(1), { queries: 144 });

    /** Q and K that depend on the window alone. */
    function constantIn(windowOf) {
      const [Q, K] = [inputs.Q, inputs.K].map((x) =>
        tensor('float32', x.dims, (b, h, t, c) => at(x, b, h, windowOf(t), c)),
      );
      return { ...inputs, Q, K };
    }

    for (const [attributes, windowOf] of [
      [{ mode: 'segments' }, (t) => Math.floor(t / 24)],
      [{ mode: 'windows' }, (t) => 3 * Math.floor(t / 72) + Math.floor((t % 12) / 4)],
      [{ mode: 'windows', grid_width: 18 }, (t) => 3 * Math.floor(t / 72) + Math.floor((t % 18) / 6)],
      [{ mode: 'clusters' }, (t) => Math.floor(t / 24)],
    ]) {
      it(`is exact when Q and K are constant in each window (Cor. 2.2), with ${JSON.stringify(attributes)}`, async () => {
        const call = constantIn(windowOf);
        assertClose(await nystrom(call, { landmarks: 6, iterations: 16, ...attributes }), exact(call), 1e-5);
      });
    }

    it('is exact with as many landmarks as keys, or up to min_tokens, and not beyond', async () => {
      assertClose(await nystrom(inputs, { landmarks: 144 }), exact(inputs), 1e-5);
      assertClose(await nystrom(inputs, { landmarks: 4, min_tokens: 144 }), exact(inputs), 1e-5);
      assert.ok(relativeError(await nystrom(inputs, { landmarks: 4, min_tokens: 143 }), exact(inputs)) > 0.1);
    });

    it('improves on the group attention that it starts from', async () => {
      const call = smoothInputs(seeded(2));
      const grouped = await runOn(backend, GroupSoftmax, { inputs: call, attributes: { groups: 12 } });
      const [before, after] = [grouped, await nystrom(call, { landmarks: 12 })].map((x) =>
        relativeError(x, exact(call)),
      );
      assert.ok(after < (2 / 3) * before, `${before} became ${after}`);
    });

    for (const mode of ['clusters', 'segments', 'windows']) {
      it(`returns a constant V unchanged, with ${mode}`, async () => {
        const V = tensor('float32', inputs.V.dims, (_b, _h, _j, c) => c - 3);
        assertClose(await nystrom({ ...inputs, V }, { landmarks: 7, mode }), V, 0);
      });

      it(`stays sensible on singular systems and huge logits, with ${mode}`, async () => {
        for (const [title, call] of Object.entries(awkwardInputs(seeded(3)))) {
          assertSensible(await nystrom(call, { landmarks: 8, mode }), call, title);
        }
      });
    }

    it('stays sensible on singular systems after the most iterations allowed', async () => {
      for (const [title, call] of Object.entries(awkwardInputs(seeded(3)))) {
        assertSensible(await nystrom(call, { landmarks: 8, mode: 'segments', iterations: 24 }), call, title, Infinity);
      }
    });
  });
}
