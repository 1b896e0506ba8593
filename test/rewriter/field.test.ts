// Models with traits that users have met, from the folder that ATTNPACK_FIELD names. Beside each NAME.onnx, NAME.json
// has `sites`, `cases` and perhaps a `tolerance`. The right outputs are the original's on stock ORT.
import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { withKernels } from '../support/backends.js';
import { assertSameOutputs, runEach } from '../support/run.js';

const folder = process.env.ATTNPACK_FIELD;

/** The kinds of attention that docs/rewriting.md says are left. */
const knownLimits = /quantis|integer|chunk|sink/i;

/** Undefined if the installed ORT is too old for the model. */
async function runOriginal(path, feeds) {
  try {
    return await runEach(path, feeds);
  } catch (error) {
    if (/official support|Unsupported model IR version|Unrecognized attribute/i.test(error.message)) return undefined;
    throw error;
  }
}

(folder ? describe : describe.skip)('models in ATTNPACK_FIELD', () => {
  for (const name of folder ? readdirSync(folder).filter((file) => file.endsWith('.onnx')) : []) {
    const path = join(folder, name);
    const notes = path.replace(/onnx$/, 'json');
    (existsSync(notes) ? it : it.skip)(`${name} keeps its outputs, or is refused with a reason`, async function () {
      const { sites: count, cases, tolerance = 1e-4 } = JSON.parse(readFileSync(notes, 'utf8'));
      const original = await loadModel(path);
      const { model, sites, skipped } = rewrite(original);
      assert.ok(sites.length + skipped.length >= count, 'attention is missed without a reason');
      const reasons = skipped.map(({ reason }) => reason).join('\n');
      if (sites.length < count) assert.match(reasons, knownLimits, 'a site is refused that should be rewritten');
      if (!sites.length) return assert.deepEqual(model.encode(), original.encode());

      const feeds = cases.map(({ inputs }) => inputs);
      const expected = (await runOriginal(path, feeds)) ?? this.skip();
      for (const [how, options] of Object.entries({ stock: {}, kernels: withKernels })) {
        const results = await runEach(model, feeds, options);
        results.forEach((outputs, at) => assertSameOutputs(outputs, expected[at], tolerance, `${how}, case ${at},`));
      }
    });
  }
});
