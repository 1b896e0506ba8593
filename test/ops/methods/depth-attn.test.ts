// test/models/transformer.test.ts has the checks that need a whole network.
import assert from 'node:assert/strict';
import { DepthAttn } from '../../../index.js';
import { at, count, norm, sum } from '../../../ops/shared/reference/attention.js';
import { portable } from '../../support/backends.js';
import { seeded, tensor } from '../../support/random.js';
import { assertClose } from '../../support/run.js';
import { filled, mapped, tokensOf } from '../../support/tensors.js';
import { sources } from '../cases/depth-attn.js';
import { runOn } from '../harness.js';

describe('DepthAttn', () => {
  const { Q, K } = sources(seeded(1));
  const mix = (x, more, attributes) => runOn(portable, DepthAttn, { inputs: { Q, K: x, V: x, ...more }, attributes });
  const over = (reduce, first = 0, end = 7) =>
    tensor('float32', [2, 5, 1, 12], (b, t, _s, c) =>
      reduce(
        count(7)
          .slice(first, end)
          .map((s) => at(K, b, t, s, c)),
      ),
    );

  it('returns a lone source, ignores their order, and stays within their range', async () => {
    assertClose(await mix(tokensOf(K, 0, 1)), tokensOf(K, 0, 1), 1e-6);
    const mixed = await mix(K);
    assertClose(await mix(mapped(K, (_, b, t, s, c) => at(K, b, t, 6 - s, c))), mixed, 1e-5);
    const [low, high] = [Math.min, Math.max].map((end) => over((xs) => end(...xs)).data);
    assert.ok(Array.from(mixed.data).every((x, index) => x >= low[index] - 1e-6 && x <= high[index] + 1e-6));
  });

  it('is the mean of the sources for a query of zeros', async () => {
    assertClose(
      await mix(K, { Q: filled(Q, 0) }),
      over((xs) => sum(xs) / 7),
      1e-6,
    );
  });

  it('weighs a source by its direction alone, within the bound that the query sets', async () => {
    const V = tensor('float32', [2, 5, 7, 7], (_b, _t, s, c) => s === c);
    const weights = await mix(K, { V });
    assertClose(
      await mix(
        mapped(K, (x, _b, _t, s) => (s === 2 ? 50 * x : x)),
        { V },
      ),
      weights,
      1e-5,
    );
    assert.ok(Math.log(Math.max(...weights.data) / Math.min(...weights.data)) <= 2 * Math.sqrt(12) * norm(Q.data));
  });

  it('gives the block form from finished blocks and a running sum, for several layers at once', async () => {
    const queries = seeded(2).floats([1, 1, 3, 12]);
    const finished = tensor('float32', [2, 5, 2, 12], (b, t, s, c) => at(s ? over(sum, 1, 5) : K, b, t, 0, c));
    assertClose(
      await mix(finished, { Q: queries, running: over(sum, 5) }),
      await mix(K, { Q: queries }, { block: 4 }),
      1e-5,
    );
  });
});
