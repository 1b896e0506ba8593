// The rows for pretrained models. Each is tuned, judged and timed, and its plan is kept between those steps.
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { type Model, rewrite } from '../../../index.js';
import { loadModel } from '../../../runtime/node/index.js';
import { applyPlan, loadPlan, type Plan, savePlan } from '../../../tune/index.js';
import { choicesIn } from '../../../tune/plan.js';
import { MODELS_FOLDER } from '../../models/catalog.js';
import type { Feeds } from '../../models/text.js';
import { kernelSession } from '../../sessions.js';
import { asSamples, observeAll, type Quality } from '../../tasks/task.js';
import { milliseconds, verdict } from '../console.js';
import { atSites } from '../sites.js';
import { plotFrontier } from './frontier.js';
import type { RowOptions } from './options.js';
import { planByAttentionError, planWithTune } from './planning.js';
import { type Row, rows } from './rows.js';
import { timeModels } from './timing.js';

const folder = join(MODELS_FOLDER, '..', 'bench');

async function judgeOutputs({ task }: Row, versions: Model[], samples: Feeds[], options: RowOptions): Promise<Quality> {
  const seen = [];
  for (const model of versions) {
    const session = await kernelSession(model);
    seen.push(await observeAll(task, session, samples));
    await session.release();
  }
  return task.compare(seen[0], seen[1], options.part);
}

async function judgeSites(row: Row, original: Model, plan: Plan, samples: Feeds[]): Promise<Quality> {
  const { error } = await atSites(await row.task.path(), original, choicesIn(plan), asSamples(samples), false);
  return { text: `attention error ${error.toFixed(3)}`, holds: error <= row.attentionError! };
}

async function time(row: Row, original: Model, tuned: Model, samples: Feeds[], runs: number): Promise<void> {
  const models = [tuned, rewrite(original).model, rewrite(original, { set: { precision: 'int8' } }).model];
  const feeds = samples.map((sample) => row.task.forTiming?.(sample) ?? sample);
  const [own, float32, int8] = await timeModels(models, feeds, runs);
  for (const of of ['attention', 'model'] as const) {
    const ratios = Object.entries({ float32, int8 }).map(([against, times]) => {
      const ratio = times[of] / own[of];
      const target = row.speeds.find((speed) => speed.of === of && speed.against === against);
      const outcome = target ? `, target ${target.atLeast}× ${verdict(ratio >= target.atLeast)}` : '';
      return `${ratio.toFixed(2)}× ${against} (${milliseconds(times[of])})${outcome}`;
    });
    console.log(`Time of ${of}: ${milliseconds(own[of])}; ${ratios.join('; ')}`);
  }
}

async function measure(row: Row, options: RowOptions): Promise<void> {
  const { task, attentionError, leastSites } = row;
  const { step, part, short } = options;
  const original = await loadModel(await task.path());
  const file = join(folder, `${row.name}${short ? '-short' : ''}.plan.json`);
  if (!step || step === 'tune') {
    const found = attentionError ? planByAttentionError(row, original, options) : planWithTune(row, options);
    mkdirSync(folder, { recursive: true });
    await savePlan(await found, file);
  }
  if (step === 'tune') return;
  if (!existsSync(file)) throw new Error(`${file} is missing: run this row with --step tune first`);

  const plan = await loadPlan(file);
  const { model, sites } = applyPlan(original, plan);
  // int8 alone does not count.
  const approximate = plan.sites.filter(({ op }) => op !== 'FlashAttn');
  const split = approximate.filter(({ heads }) => heads).length;
  const enough = leastSites ? `; target ${leastSites} ${verdict(approximate.length >= leastSites)}` : '';
  console.log(`${approximate.length} of ${sites.length} sites are approximate, ${split} at only some heads${enough}`);
  const samples = (await task.samples(part)).slice(0, short ? 1 : undefined);
  if (step !== 'time') {
    const { text, holds } = attentionError
      ? await judgeSites(row, original, plan, samples)
      : await judgeOutputs(row, [model, rewrite(original).model], samples, options);
    console.log(`Quality on ${samples.length} of the ${part} part's inputs: ${text}; ${verdict(holds)}`);
  }
  if (step !== 'judge') await time(row, original, model, samples, options.runs ?? (short ? 1 : row.runs));
}

interface Benchmark {
  name: string;
  group: string;
  onlyByName?: boolean;
  run(): Promise<void>;
}

export function pretrainedBenchmarks(options: RowOptions): Benchmark[] {
  const all = rows(options.short);
  const announced =
    (name: string, { task }: Row, work: () => Promise<void>) =>
    async () => {
      console.log(`\n## ${name}: ${task.title}`);
      if (task.missing) return console.log(`Skipped; ${task.missing}.`);
      const start = performance.now();
      await work();
      console.log(`This took ${((performance.now() - start) / 1000).toFixed(0)} s.`);
    };
  const measured = all.map((row) => ({
    name: row.name,
    group: 'pretrained',
    run: announced(row.name, row, () => measure(row, options)),
  }));
  const plotted = all
    .filter((row) => row.name === row.task.name)
    .map((row) => ({
      name: `frontier-${row.name}`,
      group: 'frontier',
      onlyByName: true,
      run: announced(`frontier-${row.name}`, row, () => plotFrontier(row.task, options, folder)),
    }));
  return [...measured, ...plotted];
}
