// Stored models of format 2, and those of format 1 once they are brought to it.
import assert from 'node:assert/strict';
import { isOurs } from '../../ops/core/format.js';
import { upgradeFormat } from '../../ops/core/upgrade-format.js';
import { cpu, portable } from '../support/backends.js';
import { assertSameOutputs } from '../support/run.js';
import { modelsIn } from '../support/stored-models.js';
import { findingsOf, readStored } from './stored.js';

async function assertAsStored({ model, inputs, outputs, findings }) {
  assert.deepEqual(findingsOf(model), findings);
  for (const backend of [cpu(), portable]) {
    assertSameOutputs(await backend.run(model, inputs), outputs, 1e-5, `${backend.name}:`);
  }
}

describe('compatibility of format 2', () => {
  for (const name of modelsIn('format-2')) {
    it(`${name} runs, and is inspected as before`, () => assertAsStored(readStored(name)));
  }

  for (const name of modelsIn('models')) {
    it(`${name} means the same in format 2`, async () => {
      const stored = readStored(name);
      upgradeFormat(stored.model);
      const { functions } = stored.model.proto;
      assert.ok(functions.length && functions.every((body) => isOurs(body) && !body.overload));
      await assertAsStored(stored);
    });
  }
});
