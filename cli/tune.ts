import { resolve } from 'node:path';
import { UsageError } from '../common/errors.js';
import { saveModel } from '../runtime/node/model-files.js';
import { checkDestination, writeAtomically } from '../runtime/node/staging.js';
import { renderReport, savePlan, tune, type TuneOptions, type TuneResult } from '../tune/index.js';
import { counted, paragraph, ranges, type Report, runsOf, table } from './output.js';
import { withProgressBar } from './progress.js';
import { exitOnSignals } from './signals.js';

interface Options extends TuneOptions {
  output: string;
  plan?: string;
  report?: string;
  progress?: boolean;
}

export async function tuneCommand(path: string, options: Options): Promise<Report> {
  const { output, report, plan: planPath = `${output.replace(/\.onnx$/i, '')}.plan.json` } = options;
  const written = [output, planPath, ...(report === undefined ? [] : [report])];
  // Before minutes of work, not after.
  for (const file of written) await checkDestination(file);
  const taken = new Set([path, output].map((file) => resolve(file)));
  if (written.slice(1).some((file) => taken.size === taken.add(resolve(file)).size)) {
    throw new UsageError('the model, the plan and the report each need a file of their own');
  }

  // The first Ctrl-C ends the search after the run under way. The second ends the process.
  const controller = new AbortController();
  const { signal } = controller;
  exitOnSignals(() => !signal.aborted && (controller.abort(), true));
  const { model, plan, result } = await withProgressBar(!!options.progress, (onProgress) =>
    tune(path, { ...options, maps: !!report, signal, onProgress }),
  );
  await saveModel(model, output);
  await savePlan(plan, planPath);
  if (report) await writeAtomically(report, renderReport(result));

  const sites = result.sites.map((site) => ({ ...site, maps: undefined }));
  return {
    json: { output, plan: planPath, report, ...result, sites },
    lines: [...tuneLines(result), '', `Wrote ${written.join(', ')}.`],
  };
}

const figure = (value: number): string => `${Number(value.toPrecision(3))}`;

const verdicts: Record<TuneResult['outcome'], string> = {
  original: 'Nothing was found that is faster within the budget, so the output is the original model.',
  exact: 'No approximation was found that is faster within the budget, so attention is exact.',
  approximate: 'The output uses approximate attention.',
};

export function tuneLines({ sites, outcome, metric, error, maxError, samples, times, notes }: TuneResult): string[] {
  const described = sites.map(({ site, options, chosen, unscreened }) => {
    const { op, set, heads } = options[chosen ?? 0] ?? { op: 'FlashAttn', set: {}, ...unscreened };
    const settings = Object.entries(set).map(([name, value]) => `${name}=${value}`);
    return { index: site.index, cells: [op, settings.join(' '), heads ? ranges(heads) : 'all'] };
  });
  const rows = runsOf(described, (a, b) => `${a.cells}` === `${b.cells}`).map((run) => [
    ranges(run.map(({ index }) => index)),
    ...run[0].cells,
  ]);
  const on = samples.heldOut ? counted(samples.heldOut, 'held-out sample') : 'the one sample';
  const speed =
    times &&
    `${figure(times.original)} ms before, ${figure(times.tuned)} ms after: ${figure(times.original / times.tuned)}× as fast.`;
  if (outcome === 'original') return [verdicts.original, ...paragraph(notes)];
  return [
    ...table([['Sites', 'Operator', 'Settings', 'Key heads'], ...rows]),
    '',
    verdicts[outcome],
    `Error (${metric}): ${figure(error)} on ${on}, for a budget of ${maxError}.`,
    ...(speed ? [`Time: ${speed}`] : []),
    ...paragraph(notes),
  ];
}
