// What earlier releases made and promised. `npm run freeze` adds to it; nothing here is ever made anew.
import assert from 'node:assert/strict';
import { rewrite } from '../../index.js';
import { applyPlan, loadPlan } from '../../tune/index.js';
import { cpu, portable } from '../support/backends.js';
import { assertSameOutputs } from '../support/run.js';
import { presentApi, storedApi, typeFaults } from './api.js';
import { findingsOf, pathOf, readStored, storedOperators } from './stored.js';

async function assertGives(model, inputs, outputs) {
  for (const { name, run } of [cpu(), portable]) assertSameOutputs(await run(model, inputs), outputs, 1e-5, `${name}:`);
}

describe('compatibility', () => {
  it('nothing of the public API is removed or changed', () => {
    const [stored, present] = [storedApi(), new Set(presentApi())];
    assert.ok(stored.length);
    assert.deepEqual(
      stored.filter((line) => !present.has(line)),
      [],
    );
  });

  // Those of onnx-proto do not compile, so a published module marks as @internal whatever would lead to them.
  it('the published types compile', () => assert.deepEqual(typeFaults(), []));

  for (const name of storedOperators()) {
    it(`a stored ${name} model runs, and is inspected as before`, async () => {
      const { model, inputs, outputs, findings, exact } = readStored(`models/${name}`);
      await assertGives(model, inputs, outputs);
      assert.deepEqual(findingsOf(model), findings);
      if (exact) await assertGives(rewrite(model).model, inputs, exact);
    });
  }

  it('a stored plan applies to its original', async () => {
    const { model, inputs, outputs } = readStored('plan/original');
    const { model: planned, sites } = applyPlan(model, await loadPlan(pathOf('plan/plan.json')));
    assert.deepEqual(
      sites.map(({ op }) => op),
      ['VQAttn', 'GroupSoftmax'],
    );
    await assertGives(planned, inputs, outputs);
  });
});
