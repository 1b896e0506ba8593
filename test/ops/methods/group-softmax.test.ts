// The properties that the paper proves.
import assert from 'node:assert/strict';
import { GroupSoftmax } from '../../../index.js';
import { at } from '../../../ops/shared/reference/attention.js';
import { cpu, portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { identityValues } from '../../support/tensors.js';
import { clumped } from '../cases/group-softmax.js';
import { qkv } from '../cases/shared.js';
import { exact, runOn } from '../harness.js';

for (const backend of [portable, cpu()]) {
  describe(`GroupSoftmax on ${backend.name}`, () => {
    const grouped = (inputs, attributes) => runOn(backend, GroupSoftmax, { inputs, attributes });
    const inputs = qkv(seeded(1), { queries: 120 });

    it('is exact when the keys of each group are equal (Lemma 3)', async () => {
      const K = tensor('float32', inputs.K.dims, (b, h, j, c) => at(inputs.K, b, h, Math.floor(j / 20), c));
      assertClose(await grouped({ ...inputs, K }, { groups: 6 }), exact({ ...inputs, K }), 1e-5);
    });

    it('is exact with as many groups as keys, or up to min_tokens, and not beyond', async () => {
      assertClose(await grouped(inputs, { groups: 120 }), exact(inputs), 1e-5);
      assertClose(await grouped(inputs, { groups: 4, min_tokens: 120 }), exact(inputs), 1e-5);
      assert.ok(relativeError(await grouped(inputs, { groups: 4, min_tokens: 119 }), exact(inputs)) > 0.1);
    });

    for (const epsilon of [1.2, 2, 4]) {
      it(`keeps each weight within a factor ${epsilon} (Lemma 1), with fewer groups than it started from`, async () => {
        const V = identityValues(120, 2);
        const call = { ...inputs, K: clumped(seeded(2), inputs.K.dims, 4, 0.004), V };
        const [weights, truth] = [await grouped(call, { groups: 64, epsilon }), exact(call)];
        const worst = Math.max(...truth.data.map((weight, index) => Math.abs(Math.log(weights.data[index] / weight))));
        assert.ok(worst > 1e-4 && worst <= Math.log(epsilon), `off by a factor ${Math.exp(worst)}`);
        assert.ok(new Set(weights.data.slice(0, 120)).size < 64);
      });
    }

    it('keeps that bound on keys that do not cluster, by giving each its own group', async () => {
      assertClose(await grouped(inputs, { groups: 4, epsilon: 1.1 }), exact(inputs), 1e-5);
    });

    it('returns a constant V unchanged', async () => {
      const V = tensor('float32', inputs.V.dims, (_b, _h, _j, c) => c - 3);
      assertClose(await grouped({ ...inputs, V }, { groups: 7 }), V, 1e-6);
    });
  });
}
