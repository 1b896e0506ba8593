// Plans of format 2 name their sites by tensors, which inside functions and subgraphs have names that we make up.
import assert from 'node:assert/strict';
import { applyPlan, loadPlan } from '../../tune/index.js';
import { pathOf, readStored } from './stored.js';

describe('compatibility of plan format 2', () => {
  for (const name of ['branches', 'functions']) {
    it(`${name}: the plan changes the same site`, async () => {
      const { model, nodes } = readStored(`plan-2/${name}`);
      const plan = await loadPlan(pathOf(`plan-2/${name}.plan.json`));
      assert.equal(plan.version, 2);
      assert.deepEqual(
        applyPlan(model, plan).sites.map(({ node }) => node),
        nodes,
      );
    });
  }
});
