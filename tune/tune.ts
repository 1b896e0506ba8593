import { basename } from 'node:path';
import type { Model } from '../builder/model.js';
import { InputError, UsageError } from '../common/errors.js';
import type { MetricOptions } from '../measure/metrics.js';
import { Runtime } from '../measure/runner.js';
import { readSamples } from '../measure/samples/read.js';
import { modelInputs, type Sample } from '../measure/samples/sample.js';
import { reportSite } from '../rewriter/inspect.js';
import { findSitesInCopy } from '../rewriter/replace.js';
import { concerning } from '../runtime/node/files.js';
import { loadModel } from '../runtime/node/model-files.js';
import { applyPlan, makePlan, type Plan } from './plan.js';
import { splitSamples } from './search/baseline.js';
import { searchedOperators } from './search/candidates.js';
import { Clock, type ClockOptions, Stopped } from './search/clock.js';
import type { SiteResult, TuneResult } from './search/result.js';
import { Search } from './search/search.js';
import { Workbench } from './search/workbench.js';
import { Spool } from './spool.js';

export const targets = ['cpu', 'webgpu', 'cuda'] as const;
export const baselines = ['original', 'exact'] as const;

export interface TuneOptions extends MetricOptions, ClockOptions {
  /** A file or folder of samples, or the samples themselves. */
  data: string | Iterable<Sample> | AsyncIterable<Sample>;
  maxError: number;
  /** The names of the operators to search. The default is all. Sites that get none of them stay exact in float32. */
  ops?: readonly string[];
  /** With `exact`, the original is never run: errors and times are against the model with exact kernels. */
  baseline?: (typeof baselines)[number];
  target?: TuneResult['target'];
  threads?: number;
  /** Whether to draw attention maps, which only the report shows. */
  maps?: boolean;
}

export interface Tuned {
  model: Model;
  plan: Plan;
  result: TuneResult;
}

/** Finds the fastest version of the model in this file whose error on the samples is within the budget. */
export async function tune(path: string, options: TuneOptions): Promise<Tuned> {
  const { data, maxError, target = 'cpu', metric = 'relative', baseline = 'original' } = options;
  if (!(maxError >= 0)) throw new UsageError('maxError must be a number of 0 or more');
  if (!targets.includes(target)) throw new UsageError(`unknown target "${target}"; choose from ${targets.join(', ')}`);
  if (!baselines.includes(baseline))
    throw new UsageError(`unknown baseline "${baseline}"; choose from ${baselines.join(', ')}`);
  const searched = searchedOperators(options.ops);
  const clock = new Clock(options);
  const notes = new Set<string>();
  const notify = (note: string): void => void notes.add(note);
  const original = await loadModel(path);
  const { sites, skipped } = await concerning(path, () => findSitesInCopy(original));
  const obstacle = skipped.length ? `no site can be rewritten (${skipped[0].reason})` : 'no attention found';
  if (!sites.length) throw new InputError(`${path}: ${obstacle}`);

  let stoppedBy: TuneResult['stoppedBy'];
  const search = await Runtime.use((runtime) =>
    Spool.use(async (spool) => {
      await runtime.requireKernels();
      const given = typeof data === 'string' ? readSamples(data, modelInputs(original), notify) : data;
      const bench = new Workbench(runtime, path, original, clock, notify, options.threads);
      const state = new Search(bench, sites, await splitSamples(given, spool, notify), {
        ...options,
        searched,
        runsOriginal: baseline === 'original',
        measured: target === 'cpu',
      });
      try {
        await state.run(spool);
        if (options.maps) await state.drawMaps();
      } catch (error) {
        if (!(error instanceof Stopped)) throw error;
        stoppedBy = error.by;
      }
      return state;
    }),
  );

  const { picks, error } = search.best;
  const outcome = !picks ? 'original' : search.isApproximate ? 'approximate' : 'exact';
  if (stoppedBy) notify(`Stopped by the ${stoppedBy}. This is the best plan that was confirmed by then.`);
  if (target !== 'cpu')
    notify(`For ${target}, operators were ranked by counted work, not timed. Errors were measured on the CPU.`);
  if (baseline === 'exact') notify('The original was not run. Errors and times are against exact kernels.');
  if (outcome === 'approximate') notify('The error was measured on the samples. It is no guarantee for other inputs.');

  const standing = (index: number): SiteResult['unscreened'] => {
    const choice = search.best.unscreened?.get(index);
    return choice && { op: choice.op, set: choice.set ?? {} };
  };
  const plan = makePlan(original, search.choices(search.best));
  const result: TuneResult = {
    model: basename(path),
    outcome,
    stoppedBy,
    target,
    costUnit: target === 'cpu' ? 'ms' : 'multiply-adds',
    metric: typeof metric === 'string' ? metric : 'custom',
    maxError,
    error,
    samples: { search: search.samples.search.length, heldOut: search.samples.heldOut.length },
    ...timesOf(search),
    sites: sites.map((site, index) => ({
      site: reportSite(site, index),
      options: search.options[index].map(({ op, set, heads, cost, error }) => ({ op, set, heads, cost, error })),
      chosen: picks?.[index],
      unscreened: search.options[index].length ? undefined : standing(index),
      sensitivity: search.sensitivities[index],
      maps: search.maps.get(index),
    })),
    notes: [...notes],
    seconds: clock.seconds,
  };
  return { model: applyPlan(original, plan).model, plan, result };
}

/** What is not attention takes the same time in every version. */
function timesOf({ times, options, isTimed }: Search): Pick<TuneResult, 'times' | 'attentionShare'> {
  if (!times || !isTimed) return {};
  if (!options.every((all) => all.length)) return { times };
  const rest = Math.max(0, times.exact - options.reduce((sum, [exact]) => sum + exact.cost, 0));
  const share = (time: number): number => Math.max(0, 1 - rest / time);
  return { times, attentionShare: { original: share(times.original), tuned: share(times.tuned) } };
}
