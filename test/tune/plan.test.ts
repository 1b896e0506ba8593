import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { rewriteEach } from '../../rewriter/rewrite.js';
import { loadModel } from '../../runtime/node/index.js';
import { applyPlan, fingerprint, loadPlan, makePlan, savePlan } from '../../tune/plan.js';
import { withKernels } from '../support/backends.js';
import { scratchFolder } from '../support/files.js';
import { seeded } from '../support/random.js';
import { relativeError, run } from '../support/run.js';
import { samples, twoSiteModel } from './models.js';
import { attentionModel, externalise } from './support.js';

const choices = new Map([
  [0, { op: 'GroupSoftmax', set: { groups: 4 }, heads: [1, 3] }],
  [1, { op: 'VQAttn', set: { codes: 3 }, fitted: { codebook: seeded(1).floats([4, 3, 8]) }, heads: [2] }],
]);

describe('plans', () => {
  const { at, write } = scratchFolder();
  const plan = makePlan(twoSiteModel(), choices);

  it('reproduce the model byte for byte, also after an editor has saved them', async () => {
    await savePlan(plan, at('plan.json'));
    const text = readFileSync(at('plan.json'), 'utf8');
    const expected = rewriteEach(twoSiteModel(), choices).model.encode();
    for (const bytes of [text, `\uFEFF${text.replaceAll('\n', '\r\n')}`, Buffer.from(`\uFEFF${text}`, 'utf16le')]) {
      assert.deepEqual(applyPlan(twoSiteModel(), await loadPlan(write('edited.json', bytes))).model.encode(), expected);
    }
  });

  it('change only the heads that they name', async () => {
    const [{ feeds }] = samples(1, { tokens: 40, a: () => false });
    const model = applyPlan(twoSiteModel(), { ...plan, sites: plan.sites.slice(0, 1) }).model;
    const [actual, expected] = [(await run(model, feeds, withKernels)).y, (await run(twoSiteModel(), feeds)).y];
    const head = ({ data }, h) => ({ dims: [], data: data.slice(h * 320, (h + 1) * 320) });
    assert.deepEqual(
      [0, 1, 2, 3].map((h) => relativeError(head(actual, h), head(expected, h)) > 1e-5),
      [false, true, false, true],
    );
  });

  it('are refused for a different model, be it only in its external weights', async () => {
    assert.throws(() => applyPlan(twoSiteModel({ weight: 2 }), plan), /made for a different model/);
    const prints = [];
    for (const seed of [1, 2]) {
      const model = attentionModel({ seed });
      write('weights.bin', externalise(model, 'weights.bin'));
      prints.push(fingerprint(await loadModel(write('model.onnx', model.encode()))));
    }
    assert.notEqual(prints[0], prints[1]);
  });

  it('say what is wrong with them', () => {
    const site = (change) => ({ ...plan, sites: [{ ...plan.sites[1], ...change }] });
    for (const [damaged, message] of [
      [null, /no plan/],
      [{ ...plan, version: 3 }, /version 3; upgrade/],
      [{ ...plan, sites: [plan.sites[0], plan.sites[0]] }, /repeated/],
      [site({ index: 7 }), /no site 7/],
      [site({ op: 'Magic' }), /unknown operator "Magic"/],
      [site({ set: { codes: 0 } }), /codes must be/],
      [site({ set: { causal: 1 } }), /cannot be set/],
      [site({ head: [1] }), /unknown field "head"/],
      [site({ heads: [9] }), /cannot be split at heads 9/],
      [site({ fitted: undefined }), /needs the input "codebook"/],
      [site({ fitted: { codebook: { dims: [4, 3, 8], float32: 'AAAA' } } }), /does not fit its shape/],
    ]) {
      assert.throws(() => applyPlan(twoSiteModel(), damaged), { name: 'InputError', message });
    }
  });
});
