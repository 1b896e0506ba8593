import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { inspect, Model, rewrite } from '../../index.js';
import { rewriteEach } from '../../rewriter/rewrite.js';
import { rewriteAndCompare } from '../rewriter/support.js';
import { cpu, portable, withKernels, withoutBodies } from '../support/backends.js';
import { scratchFolder } from '../support/files.js';
import { assertClose, assertSameOutputs, run } from '../support/run.js';
import { applyTools, hasTools, resultOf, tools } from '../support/tools.js';
import { forSeeds, itHolds, timeout } from './rounds.js';
import { severalSites } from './several-sites.js';

describe('random models with several different sites', () => {
  const { write } = scratchFolder();

  itHolds('keep their outputs', 15, async (random) => {
    const { model, count, feeds } = severalSites(random);
    assert.equal((await rewriteAndCompare(model, [feeds])).sites.length, count);
  });

  itHolds('give at each site what its operator gives alone', 4, async (random) => {
    const { model, feeds } = severalSites(random);
    const choose = ({ accepts }) =>
      random.pick(
        [
          { op: 'FlashAttn' },
          { op: 'GroupSoftmax', set: { groups: random.integer(2, 4) } },
          { op: 'HyperAttn', set: { block: random.integer(2, 3), samples: 2 } },
        ].filter(({ op }) => accepts.includes(op)),
      );
    const choices = inspect(model).sites.map(choose);
    const together = rewriteEach(model, new Map(choices.entries()));
    assert.equal(together.sites.length, choices.length);
    for (const backend of [portable, cpu()]) {
      const outputs = await backend.run(together.model, feeds);
      for (const [site, choice] of choices.entries()) {
        const alone = await backend.run(rewrite(model, { ...choice, sites: [site] }).model, feeds);
        assertClose(outputs[`y${site}`], alone[`y${site}`], 1e-6, `site ${site} on ${backend.name}`);
      }
    }
  });

  it('are right after each of the usual tools', async function () {
    if (!hasTools()) this.skip();
    const drawn = new Map();
    const keyOf = (random) => random.integer(0, 2 ** 30);
    await forSeeds(6, (random) => {
      const key = keyOf(random);
      const { model, feeds } = severalSites(random);
      const original = write(`${key}.onnx`, model.encode());
      drawn.set(key, { feeds, original, rewritten: write(`${key}.fast.onnx`, rewrite(model).model.encode()) });
    });
    // Python starts once for all.
    const pairsOf = ({ original, rewritten }) => [['quantise', original], ...tools.map((tool) => [tool, rewritten])];
    applyTools([...drawn.values()].flatMap(pairsOf));

    await forSeeds(6, async (random) => {
      const { feeds, original, rewritten } = drawn.get(keyOf(random));
      for (const tool of tools) {
        const expected = await run(tool === 'quantise' ? resultOf(tool, original) : original, feeds);
        const tolerance = tool === 'float16' ? 5e-3 : 1e-5;
        const result = Model.decode(readFileSync(resultOf(tool, rewritten)));
        assertSameOutputs(await run(result, feeds), expected, tolerance, `${tool}, stock,`);
        assertSameOutputs(await run(withoutBodies(result), feeds, withKernels), expected, tolerance, `${tool},`);
      }
    });
  }).timeout(timeout);
});
