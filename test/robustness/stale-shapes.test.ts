import assert from 'node:assert/strict';
import { rewrite } from '../../rewriter/index.js';
import { withKernels } from '../support/backends.js';
import { assertSameOutputs, runEach } from '../support/run.js';
import { withStaleShapes } from '../support/stale.js';
import { randomAttention } from './graphs.js';
import { itHolds } from './rounds.js';

describe('random graphs with stale shapes', () => {
  itHolds('give the outputs of the same graphs without them, at any size', 30, async (random) => {
    const { model, feeds } = randomAttention(random);
    const stale = withStaleShapes(model, random.pick(feeds), { outputs: random.chance(0.5) });
    const result = rewrite(stale);
    assert.deepEqual([result.sites.length, result.skipped], [1, []]);
    assert.deepEqual(result.model.proto.graph.output, stale.proto.graph.output);

    const expected = await runEach(model, feeds);
    for (const [how, options] of Object.entries({ stock: {}, kernels: withKernels })) {
      const actual = await runEach(result.model, feeds, options);
      actual.forEach((outputs, at) => assertSameOutputs(outputs, expected[at], 1e-5, `${how}, case ${at},`));
    }
  });
});
