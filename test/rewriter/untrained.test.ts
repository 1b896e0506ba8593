import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { inspect, operators, rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { withKernels } from '../support/backends.js';
import { assertSameOutputs, run } from '../support/run.js';

async function exported(name) {
  const path = new URL(`../fixtures/exports/${name}`, import.meta.url).pathname;
  return {
    model: await loadModel(`${path}.onnx`),
    feeds: JSON.parse(readFileSync(`${path}.json`, 'utf8')).cases[1].inputs,
  };
}

describe('operators that need training', () => {
  const trained = operators.filter(({ needsTraining }) => needsTraining);

  it('are refused with the reason, and are not offered', async () => {
    const { model } = await exported('bertv4-ts11-eager');
    for (const { name: op, needsTraining } of trained) {
      assert.throws(
        () => rewrite(model, { op }),
        ({ message }) => message.includes(needsTraining) && /--allow-untrained/.test(message),
      );
      assert.ok(!inspect(model).sites[0].accepts.includes(op));
    }
  });

  for (const { name: op, causal } of trained.filter(({ name }) => name !== 'DepthAttn')) {
    it(`${op} stands in a padded model when it is allowed, with a warning`, async () => {
      const { model, feeds } = await exported(causal === 'never' ? 'bertv4-ts14-sdpa' : 'llamav4-ts14-eager');
      const { channels } = inspect(model).sites[0];
      const set = op === 'StructuredAttn' ? { ranks: `${channels - 2},2`, length: 8 } : {};
      const { model: changed, skipped, warnings } = rewrite(model, { op, set, allowUntrained: true });
      assert.deepEqual(skipped, []);
      assert.match(warnings.join(), /another function/);
      const outputs = await run(changed, feeds, withKernels);
      assert.ok(Object.values(outputs).every(({ data }) => data.every(Number.isFinite)));
      assertSameOutputs(await run(changed, feeds), outputs, 1e-3);
      assert.match(inspect(changed).skipped[0].reason, /trained with/);
    });
  }

  it('keep the padding of a site, although they take no bias', async () => {
    const { model, feeds } = await exported('bertv4-ts11-eager');
    const set = { ranks: `${inspect(model).sites[0].channels}` };
    const { model: changed, sites } = rewrite(model, { op: 'StructuredAttn', set, allowUntrained: true });
    assert.ok(sites.length && feeds.attention_mask.data.includes(0));
    assertSameOutputs(await run(changed, feeds), await run(model, feeds), 1e-5);
  });

  it('never stand where they would drop something', async () => {
    for (const [name, op, reason] of [
      ['bertv4-ts11-eager', 'SimplicialAttn', /the site is not causal/],
      ['llamav4-ts14-eager', 'RankBiasAttn', /no causal form/],
      ['gemma2-ts17-eager', 'StructuredAttn', /soft cap|window/],
      ['bloomv4-ts14-eager', 'StructuredAttn', /bias/],
      ['bertv4-ts11-eager', 'StructuredAttn', /ranks must add up/],
      ['bertv4-ts11-eager', 'DepthAttn', /residual sums/],
    ]) {
      const { sites, skipped } = rewrite((await exported(name)).model, { op, allowUntrained: true });
      assert.deepEqual(sites, []);
      assert.match(skipped.at(-1).reason, reason);
    }
  });
});
