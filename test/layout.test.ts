import assert from 'node:assert/strict';
import { ESLint } from 'eslint';

describe('the linter', () => {
  const eslint = new ESLint();
  const importOf = (path) => `export { x } from '${path}';`;

  async function forbids(filePath, source) {
    const [{ messages }] = await eslint.lintText(source, { filePath });
    return messages.some(({ ruleId }) => ruleId?.includes('no-restricted-'));
  }

  it('forbids imports against the layout', async () => {
    for (const [file, source] of [
      ['builder/x.ts', importOf('../ops/core/call.js')],
      ['builder/shapes/x.ts', importOf('../../index.js')],
      ['common/x.ts', importOf('../builder/model.js')],
      ['formats/x.ts', importOf('../measure/runner.js')],
      ['measure/x.ts', importOf('../tune/plan.js')],
      ['ops/methods/x/reference.ts', importOf('./causal-body.js')],
      ['ops/x.ts', importOf('attnpack')],
      ['ops/x.ts', importOf('onnxruntime-web')],
      ['ops/webgpu/engine/x.ts', importOf('node:fs')],
      ['ops/shared/reference/x.ts', importOf('../body/rows.js')],
      ['rewriter/x.ts', importOf('fs/promises')],
      ['rewriter/x.ts', "await import('../tune/plan.js');"],
      ['index.ts', importOf('./tune/index.js')],
      ['runtime/x.ts', importOf('./node/files.js')],
      ['runtime/web/x.ts', importOf('node:path')],
      ['runtime/web/x.ts', importOf('onnxruntime-web/webgpu')],
      ['runtime/web/x.ts', 'export const x = Buffer.from(process.title);'],
      ['runtime/web/cut/x.ts', importOf('../../node/files.js')],
      ['runtime/node/x.ts', importOf('../web/ort.js')],
      ['tune/x.ts', importOf('../models/index.js')],
      ['cli/x.ts', importOf('../scripts/sessions.js')],
    ]) {
      assert.ok(await forbids(file, source), `${file}: ${source}`);
    }
  });

  it('permits those that follow it', async () => {
    for (const [file, source] of [
      ['ops/shared/body/x.ts', importOf('../../index.js')],
      ['runtime/web/x.ts', "export type { Tensor } from 'onnxruntime-web';"],
      ['runtime/node/x.ts', importOf('node:fs')],
      ['runtime/node/x.ts', 'export const x = process.title;'],
      ['cli/x.ts', importOf('../tune/index.js')],
    ]) {
      assert.ok(!(await forbids(file, source)), `${file}: ${source}`);
    }
  });
});
