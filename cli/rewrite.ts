import type { Model } from '../builder/model.js';
import type { Notify } from '../measure/samples/sample.js';
import { findOperator } from '../ops/index.js';
import { rewrite, type RewriteOptions, type Rewritten } from '../rewriter/index.js';
import { concerning } from '../runtime/node/files.js';
import { loadModel, saveModel } from '../runtime/node/model-files.js';
import { fit } from '../tune/fit.js';
import { applyPlan, loadPlan } from '../tune/plan.js';
import { skippedLines } from './inspect.js';
import { counted, paragraph, ranges, type Report, withProgress } from './output.js';
import { exitOnSignals } from './signals.js';

interface Options extends RewriteOptions {
  op: string;
  output: string;
  data?: string;
  plan?: string;
}

async function rewriteAsAsked(path: string, original: Model, options: Options, notify: Notify): Promise<Rewritten> {
  const { data, plan } = options;
  if (plan !== undefined) {
    const loaded = await loadPlan(plan);
    return concerning(plan, () => applyPlan(original, loaded));
  }
  const operator = findOperator(options.op);
  if (data !== undefined && !operator.fitted)
    notify(`${operator.name} is not fitted on samples, so --data was not read.`);
  const fitted = await withProgress(async (show) => {
    if (data === undefined || !operator.fitted) return undefined;
    show('Running the samples');
    return fit(path, original, { ...options, data, notify, onSite: (index) => show(`Fitting site ${index}`) });
  });
  return concerning(path, () => rewrite(original, { ...options, fitted }));
}

export async function rewriteCommand(path: string, options: Options): Promise<Report> {
  const asked = findOperator(options.op).name;
  const original = await loadModel(path);
  const notes: string[] = [];
  const result = await rewriteAsAsked(
    path,
    original,
    options,
    (note) => void (notes.includes(note) || notes.push(note)),
  );
  const { model, sites, skipped, warnings } = result;

  const op = options.plan === undefined ? asked : [...new Set(sites.map((site) => site.op))].join(', ');
  const exact = sites.every((site) => site.exact);
  const obstacle = options.plan === undefined && obstacleTo(result, op, options.sites);
  if (obstacle) {
    const failure = `${path}: ${obstacle}; nothing was written`;
    return { json: { error: failure, output: null, op, sites: [], skipped }, lines: skippedLines(skipped), failure };
  }

  exitOnSignals();
  await saveModel(model, options.output);

  if (model.opset > original.opset) notes.push(`The opset was raised from ${original.opset} to ${model.opset}.`);
  if (!exact) {
    notes.push(
      `${op} ${op.includes(',') ? 'include approximations' : 'is approximate'}, so the model's answers change. See by how much: attnpack verify ORIGINAL REWRITTEN --data SAMPLES`,
    );
  }
  notes.push(...warnings.map((warning) => `Warning: ${warning}`));
  const indices = ranges(sites.map((site) => site.index));
  const done = sites.length ? `Replaced ${counted(sites.length, 'site')} (${indices}) with ${op}` : 'Kept every site';
  const summary = `${done} and wrote ${options.output}.`;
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
