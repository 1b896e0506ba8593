import assert from 'node:assert/strict';
import { FlashAttn, rewrite } from '../../../index.js';
import { cpu, hasVnni, portable } from '../../support/backends.js';
import { seeded } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { inInt8, int8Cases } from '../cases/flash-attn.js';
import { qkv } from '../cases/shared.js';
import { modelOf, runOn } from '../harness.js';

const inBoth = async (backend, call) => [
  await runOn(backend, FlashAttn, inInt8(call)),
  await runOn(backend, FlashAttn, call),
];

describe('FlashAttn in int8', () => {
  for (const [title, make] of Object.entries(int8Cases)) {
    it(`rounds where the CPU has VNNI, alike on any threads: ${title}`, async function () {
      if (!hasVnni) this.skip();
      const call = make(seeded(1));
      const [rounded, exact] = await inBoth(cpu(undefined, 3), call);
      assert.ok(relativeError(rounded, exact) > 1e-3);
      assert.deepEqual(await runOn(cpu(undefined, 1), FlashAttn, inInt8(call)), rounded);
    });
  }

  const exactCases = {
    'in the portable body': [portable, { queries: 130 }],
    'without VNNI': [cpu('baseline'), { queries: 130 }],
    'in decoding': [cpu(), { queries: 1, keys: 500 }],
    'on short inputs': [cpu(), { queries: 100 }],
    'on tiny heads': [cpu(), { queries: 130, channels: 4 }],
    'where logits are too large to round': [cpu(), { queries: 130, spread: 10 }],
  };
  for (const [title, [backend, sizes]] of Object.entries(exactCases)) {
    it(`stays exact ${title}`, async () => {
      assert.deepEqual(...(await inBoth(backend, { inputs: qkv(seeded(2), sizes) })));
    });
  }

  for (const name of ['Q', 'K', 'V']) {
    it(`passes on what is not finite in ${name} as float32 does`, async () => {
      for (const value of [NaN, Infinity]) {
        const inputs = qkv(seeded(3), { queries: 200 });
        inputs[name].data[100 * 8] = value;
        const outputs = await inBoth(cpu(), { inputs });
        const faults = outputs.map(({ data }) => Array.from(data, (x) => (Number.isFinite(x) ? 0 : x)));
        assert.ok(faults[1].some((x) => x !== 0));
        assert.deepEqual(faults[0], faults[1]);
        const [rounded, exact] = outputs.map((O) => ({ ...O, data: O.data.map((x) => (Number.isFinite(x) ? x : 0)) }));
        assertClose(rounded, exact, inInt8({}).tolerance);
      }
    });
  }

  it('is reported as approximate, when written and when replaced', () => {
    const { model } = modelOf(FlashAttn, { inputs: qkv(seeded(4), { queries: 3 }) });
    const rounded = rewrite(model, { set: { precision: 'int8' } });
    assert.deepEqual([rounded.sites[0].exact, rounded.warnings], [false, []]);
    const restored = rewrite(rounded.model);
    assert.equal(restored.sites[0].exact, true);
    assert.match(restored.warnings[0], /had approximate FlashAttn nodes/);
  });

  it('is offered to the tuner only where it can gain', () => {
    const site = { heads: 2, keyHeads: 2, queries: 200, keys: 200, channels: 32, valueChannels: 32, causal: false };
    assert.deepEqual(FlashAttn.tuning.candidates(site), [{ precision: 'int8' }]);
    for (const change of [{ queries: 1 }, { causal: true }, { channels: 4 }]) {
      assert.deepEqual(FlashAttn.tuning.candidates({ ...site, ...change }), []);
    }
  });
});
