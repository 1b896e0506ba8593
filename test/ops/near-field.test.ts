// The identities of docs/near-field.md, and what int8 may change.
import assert from 'node:assert/strict';
import { BlockSparseAttn, FlashAttn, GroupSoftmax, NystromAttn, VQAttn } from '../../index.js';
import { at } from '../../ops/shared/reference/attention.js';
import { cpu, hasVnni, portable } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose, relativeError } from '../support/run.js';
import { identityValues, mapped, shifted, tokensOf } from '../support/tensors.js';
import { asHalf, padding, qkv, withHoles } from './cases/shared.js';
import { exact, modelOf, referenceOf, runOn } from './harness.js';

const probes = { select: 'probes', block: 32, threshold: 1.2 };
const causalProbes = { ...probes, causal: 1, window: 16, dense: 0 };
const groups = { groups: 20, window: 8, threshold: 1.1 };

const onCpu = (operator, inputs, attributes, threads) =>
  runOn(cpu(undefined, threads), operator, { inputs, attributes });
const inInt8 = (operator, inputs, attributes, threads) =>
  onCpu(operator, inputs, { ...attributes, precision: 'int8' }, threads);

describe('a near field', () => {
  const inputs = qkv(seeded(1), { heads: 2, keyHeads: 1, queries: 200 });

  for (const [operator, attributes] of [
    [BlockSparseAttn, { ...probes, window: 200 }],
    [BlockSparseAttn, { ...probes, threshold: 1e-9 }],
    [BlockSparseAttn, { ...causalProbes, threshold: 1e-9 }],
    [GroupSoftmax, { groups: 8, window: 200 }],
    [GroupSoftmax, { groups: 8, threshold: 1e-9 }],
    [VQAttn, { codes: 8, sink: 200 }],
    [NystromAttn, { landmarks: 8, window: 200 }],
  ]) {
    it(`that lists every key is exact: ${operator.name} ${JSON.stringify(attributes)}`, async () => {
      const expected = exact(inputs, { causal: attributes.causal ?? 0 });
      assertClose(await onCpu(operator, inputs, attributes), expected, 1e-5);
      // The same operator with a short list is not, so the fallback was not what passed.
      const short = operator === BlockSparseAttn ? { window: 1, threshold: 9 } : { window: 1, sink: 0, threshold: 0 };
      const own = Object.entries(short).filter(([name]) => name in operator.attributes);
      const approximate = await onCpu(operator, inputs, { ...attributes, ...Object.fromEntries(own) });
      assert.ok(relativeError(approximate, expected) > 0.05);
    });
  }

  it('counts no key twice, so it is exact where the keys of each group are equal', async () => {
    const K = mapped(inputs.K, (_, b, h, j, c) => at(inputs.K, b, h, Math.floor(j / 50), c));
    const actual = await onCpu(GroupSoftmax, { ...inputs, K }, { groups: 4, window: 5, sink: 3 });
    assertClose(actual, exact({ ...inputs, K }), 1e-5);
  });

  it("of probes is exact where a block's queries are equal", async () => {
    const Q = mapped(inputs.Q, (_, b, h, i, c) => at(inputs.Q, b, h, Math.floor(i / 32), c));
    assertClose(await onCpu(BlockSparseAttn, { ...inputs, Q }, { ...probes, sort: 0 }), exact({ ...inputs, Q }), 1e-5);
  });

  it('of probes ignores a vector that is added to all keys', async () => {
    for (const attributes of [probes, causalProbes]) {
      const moved = await onCpu(BlockSparseAttn, { ...inputs, K: shifted(inputs.K, 3) }, attributes);
      assertClose(moved, await onCpu(BlockSparseAttn, inputs, attributes), 1e-4);
    }
  });

  it('of probes chooses with the temper that it is given', async () => {
    const usual = referenceOf(BlockSparseAttn, { inputs, attributes: probes });
    const call = { inputs, attributes: { ...probes, temper: 1 } };
    const expected = referenceOf(BlockSparseAttn, call);
    assert.ok(relativeError(expected, usual) > 0.01);
    for (const backend of [cpu(), portable]) assertClose(await runOn(backend, BlockSparseAttn, call), expected, 1e-4);
  });

  it('finds a lone strong key far from its queries, which no block of means would', async () => {
    const { Q, K } = qkv(seeded(2), { heads: 1, queries: 256, spread: 0.3 });
    const pointing = (x, isStrong) => mapped(x, (element, _b, _h, t, c) => element + (c === 0 && isStrong(t) ? 5 : 0));
    const call = { Q: pointing(Q, (i) => i >= 224), K: pointing(K, (j) => j === 70), V: identityValues(256) };
    const weights = await onCpu(BlockSparseAttn, call, { ...causalProbes, threshold: 20, tail: 'drop' });
    assert.ok(at(weights, 0, 0, 240, 70) > 0.9);
    assert.equal(at(weights, 0, 0, 240, 71), 0);
  });

  for (const precision of ['float32', 'int8']) {
    it(`at a causal site takes nothing from later blocks, in ${precision}`, async () => {
      const long = qkv(seeded(3), { heads: 1, queries: 512, channels: 16 });
      const later = (x, first) => mapped(x, (element, _b, _h, t) => (t >= first ? 50 * element + 9 : element));
      const outputOf = (call) => onCpu(BlockSparseAttn, call, { ...causalProbes, precision });
      const before = await outputOf(long);
      const keysChanged = await outputOf({ ...long, K: later(long.K, 300), V: later(long.V, 300) });
      assert.deepEqual(tokensOf(keysChanged, 0, 300), tokensOf(before, 0, 300));
      const queriesChanged = await outputOf({ ...long, Q: later(long.Q, 320) });
      assert.deepEqual(tokensOf(queriesChanged, 0, 320), tokensOf(before, 0, 320));
    });
  }

  it('at a causal site lets later queries of a block choose keys, but set no weight', () => {
    const attributes = { ...causalProbes, threshold: 1e9 };
    const Q = mapped(inputs.Q, (element, _b, _h, i) => (i > 130 ? -element : element));
    const [before, after] = [inputs, { ...inputs, Q }].map((call) =>
      tokensOf(referenceOf(BlockSparseAttn, { inputs: call, attributes }), 0, 131),
    );
    assert.deepEqual(after, before);
  });

  it("gives a chunk on a cache the one pass's outputs, after its first block", async () => {
    const whole = await onCpu(BlockSparseAttn, inputs, causalProbes);
    const chunk = await onCpu(BlockSparseAttn, { ...inputs, Q: tokensOf(inputs.Q, 96) }, causalProbes);
    assertClose(tokensOf(chunk, 32), tokensOf(whole, 128), 1e-5);
    assert.ok(relativeError(chunk, tokensOf(exact(inputs, { causal: 1 }), 96)) > 0.05);
  });

  it('refuses the settings that it cannot be combined with', () => {
    const blockMask = tensor('bool', [1, 1, 1, 1], () => true);
    for (const [operator, attributes, message, more] of [
      [GroupSoftmax, { window: 4, epsilon: 2 }, /epsilon rules out window/],
      [VQAttn, { window: 4, causal: 1 }, /no causal form/],
      [VQAttn, { sink: 4, quantize: 1 }, /quantize=1 leaves no key exact/],
      [NystromAttn, { window: 4, mode: 'segments' }, /window needs mode=clusters/],
      [BlockSparseAttn, { ...probes, tail: 'rectified' }, /no tail=rectified/],
      [BlockSparseAttn, probes, /takes no block_mask/, { block_mask: blockMask }],
    ]) {
      assert.throws(() => modelOf(operator, { inputs: { ...inputs, ...more }, attributes }), message);
    }
  });
});

describe('a near field in int8', () => {
  before(function () {
    if (!hasVnni) this.skip();
  });

  const random = seeded(4);
  const sizes = { batch: 2, heads: 2, keyHeads: 1, queries: 450, channels: 24 };
  const inputs = {
    plain: qkv(random, { ...sizes, channels: 64 }),
    'with holes and wide values': { ...qkv(random, { ...sizes, valueChannels: 70 }), mask: withHoles(random, 2, 450) },
    'in float16, beside an exact entry': { ...asHalf(qkv(random, sizes)), mask: padding([450, 5], 450) },
  };

  // No threshold decides here, or none is near, so rounding cannot move a key into a list or out of it.
  for (const [operator, attributes] of [
    [BlockSparseAttn, { ...probes, threshold: 1e-9 }],
    [BlockSparseAttn, { ...probes, threshold: 1e9, window: 40, softcap: 2 }],
    [BlockSparseAttn, { ...causalProbes, threshold: 1e9, window: 100, block: 50 }],
    [GroupSoftmax, { groups: 140, iterations: 1, window: 20, sink: 3, packed: 'qkvo' }],
    [VQAttn, { codes: 9, window: 20, softcap: 2 }],
    [NystromAttn, { landmarks: 16, window: 20 }],
  ]) {
    it(`only rounds, alike on any threads: ${operator.name} ${JSON.stringify(attributes)}`, async () => {
      for (const [title, call] of Object.entries(inputs)) {
        const rounded = await inInt8(operator, call, attributes, 3);
        const error = relativeError(rounded, await onCpu(operator, call, attributes));
        assert.ok(error > 0 && error < 0.02, `${title}: ${error}`);
        assert.deepEqual(await inInt8(operator, call, attributes, 1), rounded);
      }
    });
  }

  for (const [operator, attributes] of [
    [BlockSparseAttn, probes],
    [BlockSparseAttn, causalProbes],
    [GroupSoftmax, groups],
  ]) {
    const title = `${operator.name} ${JSON.stringify(attributes)}`;

    it(`chooses as well as float32: ${title}`, async () => {
      const truth = await runOn(cpu(), operator, { inputs: inputs.plain, attributes: { ...attributes, window: 450 } });
      const rounded = relativeError(await inInt8(operator, inputs.plain, attributes), truth);
      const unrounded = relativeError(await onCpu(operator, inputs.plain, attributes), truth);
      assert.ok(Math.abs(rounded / unrounded - 1) < 0.02, `${rounded} against ${unrounded}`);
    });

    it(`stays in float32 where logits are too large to round: ${title}`, async () => {
      const large = qkv(seeded(5), { queries: 450, spread: 10 });
      assertClose(await inInt8(operator, large, attributes), await onCpu(operator, large, attributes), 1e-6);
    });
  }

  it('falls back to attention in int8 below min_tokens', async () => {
    const expected = await inInt8(FlashAttn, inputs.plain, {});
    for (const [operator, attributes] of [
      [BlockSparseAttn, probes],
      [GroupSoftmax, groups],
      [VQAttn, { window: 8 }],
      [NystromAttn, { window: 8 }],
    ]) {
      assert.deepEqual(await inInt8(operator, inputs.plain, { ...attributes, min_tokens: 500 }), expected);
    }
  });

  it('passes on a value that is not finite, whether its key is listed or not', async () => {
    for (const value of [NaN, Infinity]) {
      const call = qkv(seeded(6), { heads: 1, queries: 450 });
      call.V.data[100 * 8] = value;
      const output = await inInt8(BlockSparseAttn, call, { ...probes, window: 8 });
      for (const query of [0, 100, 449]) assert.ok(!Number.isFinite(at(output, 0, 0, query, 0)));
    }
  });
});
