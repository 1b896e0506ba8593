// Plans of format 1, for models whose sites are found or read differently today. The release dab1dc4 wrote each
// `NAME.plan.json`. `NAME.json` has the nodes of the sites that it listed, and the outputs of the model that it made.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { inspect, rewrite } from '../../index.js';
import { applyPlan, choicesIn, makePlan } from '../../tune/plan.js';
import { cpu, portable } from '../support/backends.js';
import { assertSameOutputs } from '../support/run.js';
import { pathOf, readStored } from './stored.js';

const read = (name) => ({
  ...readStored(`plan-1/${name}`),
  plan: JSON.parse(readFileSync(pathOf(`plan-1/${name}.plan.json`), 'utf8')),
});
const nodesOf = ({ sites }) => sites.map(({ node }) => node);

const withNewerSites = ['softmaxes', 'token-axes', 'alternating-windows', 'quantised', 'unknown-rank'];
const needingAnnotations = ['annotated-heads', 'annotated-width'];

describe('compatibility of plan format 1', () => {
  for (const name of [...withNewerSites, ...needingAnnotations, 'annotated-codebook']) {
    it(`${name}: the plan changes the same sites, to the same outputs`, async () => {
      const { model, plan, nodes, inputs, outputs } = read(name);
      const result = applyPlan(model, plan);
      assert.deepEqual(nodesOf(result), nodes);
      assert.equal(/value_info/.test(result.warnings.join()), needingAnnotations.includes(name));
      for (const backend of [cpu(), portable]) {
        assertSameOutputs(await backend.run(result.model, inputs), outputs, 1e-5, `${backend.name}:`);
      }
    });
  }

  for (const name of withNewerSites) {
    it(`${name}: indices mean what they meant, and newer sites follow`, async () => {
      const { model, nodes, inputs } = read(name);
      const listed = nodesOf(inspect(model));
      assert.ok(listed.length > nodes.length);
      assert.deepEqual(listed.slice(0, nodes.length), nodes);
      assert.deepEqual(nodesOf(rewrite(model, { sites: [0] })), [nodes[0]]);
      assertSameOutputs(await portable.run(rewrite(model).model, inputs), await portable.run(model, inputs), 1e-5);
    });
  }

  it('indices after a site that is no longer found come with a warning', () => {
    const { model } = read('annotated-width');
    assert.match(rewrite(model, { sites: [0] }).warnings[0], /indices from 0 on name other sites/);
    assert.deepEqual(rewrite(model).warnings, []);
  });

  it('a newer site can be added to the plan by its index', () => {
    const { model, plan } = read('softmaxes');
    const edited = { ...plan, sites: [{ index: 2, op: 'FlashAttn' }] };
    assert.deepEqual(nodesOf(applyPlan(model, edited)), [inspect(model).sites[2].node]);
  });
});

describe('plan format 2', () => {
  const { model, plan: old, nodes } = read('softmaxes');
  const plan = makePlan(model, choicesIn(old));

  it('finds its sites however they were numbered', () => {
    const last = plan.tensors.length - 1;
    const sites = plan.sites.map((site) => ({ ...site, index: last - site.index }));
    const result = applyPlan(model, { ...plan, tensors: plan.tensors.toReversed(), sites });
    assert.deepEqual(nodesOf(result).sort(), nodes.toSorted());
  });

  it('takes the indices of inspect if it names no tensors', () => {
    assert.deepEqual(nodesOf(applyPlan(model, { ...plan, tensors: undefined })), nodes);
  });

  it('is refused if a site is not found, or the names are damaged', () => {
    const withTensors = (tensors) => () => applyPlan(model, { ...plan, tensors });
    assert.throws(withTensors(plan.tensors.with(0, 'gone')), /site 0 makes "gone".*tune the model again/);
    assert.throws(withTensors(['y', 'y']), /no list of distinct names/);
  });
});
