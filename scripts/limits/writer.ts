// Writes a model with its weights, a plan and a report as `tune` does: writer.ts INPUT FOLDER MARK
import { join } from 'node:path';
import { rewriteEach } from '../../rewriter/rewrite.js';
import { loadModel, saveModel } from '../../runtime/node/model-files.js';
import { writeAtomically } from '../../runtime/node/staging.js';
import { makePlan, savePlan } from '../../tune/plan.js';

/** `mark` makes all four files differ from those of another call. They are large, so that writing takes a while. */
export async function prepareWriting(input: string, mark: number): Promise<(folder: string) => Promise<void>> {
  const original = await loadModel(input);
  const codes = 2048;
  const codebook = {
    type: 'float32' as const,
    dims: [4, codes, 32],
    data: new Float32Array(4 * codes * 32).fill(mark),
  };
  const choices = new Map([[0, { op: 'VQAttn', set: { codes }, fitted: { codebook } }]]);
  const [{ model }, plan] = [rewriteEach(original, choices), makePlan(original, choices)];
  return async (folder) => {
    await saveModel(model, join(folder, 'fast.onnx'));
    await savePlan(plan, join(folder, 'fast.plan.json'));
    await writeAtomically(join(folder, 'report.html'), `<p>${mark}</p>`.repeat(2 ** 18));
  };
}

if (process.send) {
  const [input, folder, mark] = process.argv.slice(2);
  const write = await prepareWriting(input, Number(mark));
  await write(folder);
}
