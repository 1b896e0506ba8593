import { constants } from 'node:os';
import { findOperator } from '../ops/index.js';
import { rewrite, type RewriteOptions, type Rewritten } from '../rewriter/index.js';
import { concerning } from '../runtime/node/files.js';
import { loadModel, saveModel } from '../runtime/node/model-files.js';
import { fit } from '../tune/fit.js';
import { skippedLines } from './inspect.js';
import { counted, paragraph, ranges, type Report, withProgress } from './output.js';

interface Options extends RewriteOptions {
  op: string;
  output: string;
  data?: string;
}

export async function rewriteCommand(path: string, options: Options): Promise<Report> {
  const { name: op, exact, fitted: needsFit } = findOperator(options.op);
  const original = await loadModel(path);
  const notes: string[] = [];
  const notify = (note: string): void => void (notes.includes(note) || notes.push(note));
  const { data } = options;
  if (data !== undefined && !needsFit) notify(`${op} is not fitted on samples, so --data was not read.`);
  const fitted =
    data === undefined || !needsFit
      ? undefined
      : await withProgress((show) => {
          show('Running the samples');
          return fit(path, original, { ...options, data, notify, onSite: (index) => show(`Fitting site ${index}`) });
        });
  const result = await concerning(path, () => rewrite(original, { ...options, fitted }));
  const { model, sites, skipped, warnings } = result;

  const obstacle = obstacleTo(result, op, options.sites);
  if (obstacle) {
    const failure = `${path}: ${obstacle}; nothing was written`;
    return { json: { error: failure, output: null, op, sites: [], skipped }, lines: skippedLines(skipped), failure };
  }

  // Unlike death by a signal, an exit removes the temporary files.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.once(signal, () => process.exit(128 + constants.signals[signal]));
  }
  await saveModel(model, options.output);

  if (model.opset > original.opset) notes.push(`The opset was raised from ${original.opset} to ${model.opset}.`);
  if (!exact) {
    notes.push(
      `${op} is approximate, so the model's answers change. See by how much: attnpack verify ORIGINAL REWRITTEN --data SAMPLES`,
    );
  }
  notes.push(...warnings.map((warning) => `Warning: ${warning}`));
  const indices = ranges(sites.map((site) => site.index));
  const summary = `Replaced ${counted(sites.length, 'site')} (${indices}) with ${op} and wrote ${options.output}.`;
  return {
    json: { output: options.output, op, exact, opset: model.opset, sites, skipped, notes },
    lines: [summary, ...notes, ...paragraph(skippedLines(skipped))],
  };
}

function obstacleTo({ sites, skipped }: Rewritten, op: string, named: readonly number[] = []): string | undefined {
  const refused = named.filter((index) => !sites.some((site) => site.index === index));
  if (sites.length && !refused.length) return undefined;
  if (!skipped.length) return 'no attention found';
  // The rewriter lists an operator's refusals last.
  const { reason } = skipped.at(-1)!;
  if (refused.length) return `--sites names ${ranges(refused)}, which ${op} refuses (${reason})`;
  return `no site can be rewritten (${reason})`;
}
