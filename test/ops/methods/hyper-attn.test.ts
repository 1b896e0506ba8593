import assert from 'node:assert/strict';
import { FlashAttn, HyperAttn } from '../../../index.js';
import { at, count, sum } from '../../../ops/shared/reference/attention.js';
import { gaussianDirections, signCode } from '../../../ops/shared/reference/hashing.js';
import { cpu } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose, relativeError } from '../../support/run.js';
import { causal } from '../cases/hyper-attn.js';
import { qkv } from '../cases/shared.js';
import { referenceOf, runOn } from '../harness.js';

const hyper = (inputs, attributes) => runOn(cpu(), HyperAttn, { inputs, attributes });
const exact = (inputs, { causal = 0 }) => referenceOf(FlashAttn, { inputs, attributes: { causal } });
const matrix = (rows, columns, element) => tensor('float32', [1, 1, rows, columns], (_b, _h, i, j) => element(i, j));

/** With equal scores and one value channel for each key, the output holds the weights. */
const flat = (n) => ({
  Q: matrix(n, 2, () => 0),
  K: seeded(1).floats([1, 1, n, 2]),
  V: matrix(n, n, (j, c) => +(j === c)),
});

describe('HyperAttn', () => {
  const inputs = qkv(seeded(0), { queries: 64 });

  for (const [title, attributes] of Object.entries({
    'when a block holds all keys': { block: 64, samples: 1 },
    'up to min_tokens': { block: 4, samples: 4, min_tokens: 64 },
    'when the causal recursion has exact parts': { causal: 1, block: 32, leaf: 32, samples: 1, mode: 'paper' },
    // The segments have 8, 16 and 24 keys.
    'when the draws list all keys equally often': { causal: 1, block: 4, leaf: 16, samples: 48 },
  })) {
    it(`is exact ${title}`, async () => assertClose(await hyper(inputs, attributes), exact(inputs, attributes), 1e-5));
  }

  it('gives each key a weight of 1 on average over the draws', () => {
    const [n, seeds] = [12, 1500];
    const rows = count(seeds).map((seed) => {
      const attributes = { block: 4, samples: 6, bits: 0, mode: 'paper', seed };
      const { data } = referenceOf(HyperAttn, { inputs: flat(n), attributes });
      // The first query's block holds the first key, at weight 1.
      return count(n).map((j) => data[j] / data[0]);
    });
    for (const j of count(n)) assert.ok(Math.abs(sum(rows.map((row) => row[j])) / seeds - 1) < 0.12, `key ${j}`);
  });

  for (const attributes of [{ block: 8, samples: 8, mode: 'paper' }, causal]) {
    it(`mixes values convexly ${JSON.stringify(attributes)}`, async () => {
      const { data } = await hyper({ ...flat(50), Q: seeded(2).floats([1, 1, 50, 2]) }, attributes);
      assert.ok(data.every((weight) => weight >= 0));
      for (const i of count(50)) assert.ok(Math.abs(sum([...data.slice(50 * i, 50 * i + 50)]) - 1) < 1e-5);
    });
  }

  it('finds the keys that equal their queries, wherever they are', async () => {
    const K = seeded(3).floats([1, 1, 256, 32], 2);
    const matched = { Q: matrix(256, 32, (i, c) => at(K, 0, 0, (i * 77 + 5) % 256, c)), K, V: K };
    const errorWith = async (bits) =>
      relativeError(await hyper(matched, { block: 32, samples: 8, bits, mode: 'paper' }), exact(matched, {}));
    assert.ok((await errorWith(12)) < 0.2);
    assert.ok((await errorWith(0)) > 0.8);
  });

  it('hashes to the same and to adjacent buckets at the rates of Definition 1', () => {
    const [angle, bits, trials] = [0.5, 7, 8000];
    const directions = count(8).flatMap((seed) => gaussianDirections(2, (bits * trials) / 8, seed));
    const gaps = count(trials).map((trial) => {
      const own = directions.slice(trial * bits, (trial + 1) * bits);
      const [a, b] = [0, angle].map((t) =>
        signCode(
          own.map(([x, y]) => x * Math.cos(t) + y * Math.sin(t)),
          true,
        ),
      );
      return Math.abs(a - b);
    });
    const rate = (...wanted) => gaps.filter((gap) => wanted.includes(gap)).length / trials;
    const flip = angle / Math.PI;
    assert.ok(Math.abs(rate(0) - (1 - flip) ** bits) < 0.015);
    assert.ok(Math.abs(rate(1, 2 ** bits - 1) - 2 * flip * (1 - flip) ** (bits - 1)) < 0.011);
  });

  for (const mode of ['steady', 'paper']) {
    it(`lets no later key or value change a causal output, as ${mode}`, async () => {
      const changed = (x) => tensor('float32', x.dims, (...index) => at(x, ...index) + (index[2] > 37 ? 5 : 0));
      const before = await hyper(inputs, { ...causal, mode });
      const after = await hyper({ ...inputs, K: changed(inputs.K), V: changed(inputs.V) }, { ...causal, mode });
      const early = (O) => O.data.filter((_, index) => Math.floor(index / 8) % 64 <= 37);
      assert.deepEqual(early(after), early(before));
      assert.notDeepEqual(after, before);
    });
  }

  it('estimates a running mean over more than 131,072 tokens', async () => {
    const n = 131_072 + 77;
    const ramp = matrix(n, 1, (j) => j + 1);
    const attributes = { causal: 1, block: 32, samples: 32, leaf: 256, bits: 0 };
    const { data } = await hyper({ Q: matrix(n, 1, () => 0), K: ramp, V: ramp }, attributes);
    assert.ok(data.length === n && data.every((mean, i) => Math.abs(mean / (i / 2 + 1) - 1) < 0.1));
  });
});
