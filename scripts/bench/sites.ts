// Operators alone, on the true inputs of a model's sites.
import type { Model } from '../../index.js';
import { relativeError } from '../../measure/compare.js';
import { Runtime } from '../../measure/runner.js';
import { timeInterleaved } from '../../measure/timing.js';
import type { Choice } from '../../rewriter/choice.js';
import { findSitesInCopy } from '../../rewriter/replace.js';
import type { Choices } from '../../rewriter/rewrite.js';
import type { Site } from '../../rewriter/site.js';
import { drawTokens, fitterFor } from '../../tune/fit.js';
import type { Sample } from '../../tune/index.js';
import { candidatesAt, searchedOperators } from '../../tune/search/candidates.js';
import { Clock } from '../../tune/search/clock.js';
import { exact } from '../../tune/search/costs.js';
import {
  type RunSite,
  shapesBySite,
  type SiteTensors,
  tensorsBySite,
  withChoice,
  workloadOf,
} from '../../tune/search/site-lab.js';
import { Workbench } from '../../tune/search/workbench.js';
import { threads } from '../sessions.js';
import { mean } from '../tasks/task.js';

export interface Figures {
  choice: Choice;
  /** Relative to exact attention, as the mean over the samples. */
  error: number;
  /** Median milliseconds on the first sample, of the choice and of exact attention. NaN if nothing was timed. */
  time: number;
  exactTime: number;
}

export interface Survey {
  path: string;
  model: Model;
  samples: readonly Sample[];
  /** The default is every site. */
  indices?: readonly number[];
  /** How often the choices of a site take turns. With 0, only errors are measured. */
  runs: number;
  /** A choice for each site, or the operators whose candidates to try and the samples to fit those on. */
  tried: Choices | { ops: readonly string[]; fitOn: readonly Sample[] };
}

/** The figures of each choice, by site. */
export function surveySites({ path, model, samples, runs, tried, ...rest }: Survey): Promise<Map<number, Figures[]>> {
  return Runtime.use(async (runtime) => {
    await runtime.requireKernels();
    const bench = new Workbench(runtime, path, model, new Clock({}), console.log, threads);
    const { sites } = findSitesInCopy(model);
    const indices = rest.indices ?? [...sites.keys()];
    const tokens = drawTokens({ ...bench, samples: () => ('ops' in tried ? tried.fitOn : []) }, sites, indices);

    async function choicesAt(index: number, tensors: SiteTensors): Promise<Choice[]> {
      if (!('ops' in tried)) return [tried.get(index)!];
      const site = sites[index];
      const fit = fitterFor(() => tokens(index));
      const choices = [];
      for (const candidate of candidatesAt(site, workloadOf(site, tensors), searchedOperators(tried.ops))) {
        choices.push(await fit(candidate));
      }
      return choices.filter((choice) => choice !== undefined);
    }

    const loaders = samples.map((sample) => () => sample);
    const shapes = await shapesBySite(bench, sites, indices, loaders);
    const figures = new Map<number, Figures[]>();
    for await (const [index, tensors] of tensorsBySite(bench, indices, loaders, shapes)) {
      figures.set(index, await measureSite(bench, sites[index], await choicesAt(index, tensors[0]), tensors, runs));
    }
    return figures;
  });
}

function measureSite(
  bench: Workbench,
  site: Site,
  choices: readonly Choice[],
  samples: readonly SiteTensors[],
  runs: number,
): Promise<Figures[]> {
  const all = [exact, ...choices];

  async function measure([runExact, ...others]: RunSite[]): Promise<Figures[]> {
    const errors = choices.map((): number[] => []);
    for (const tensors of samples) {
      const expected = (await runExact(tensors)).data as Float32Array;
      for (const [at, run] of others.entries()) {
        errors[at].push(relativeError((await run(tensors)).data as Float32Array, expected).error);
      }
    }
    const tasks = [runExact, ...others].map((run) => () => run(samples[0]));
    const [exactTime, ...times] = (await timeInterleaved(tasks, { runs, warmUps: 0 })).map(({ median }) => median);
    return choices.map((choice, at) => ({ choice, error: mean(errors[at]), time: times[at], exactTime }));
  }

  const openRest = (opened: RunSite[]): Promise<Figures[]> =>
    opened.length < all.length
      ? withChoice(bench, site, all[opened.length], samples[0], (run) => openRest([...opened, run]))
      : measure(opened);
  return openRest([]);
}

/** Over several sites: the mean error, and the speed of all together against exact attention. */
export function overall(figures: readonly Figures[]): { error: number; speed: number } {
  const meanOf = (field: 'error' | 'time' | 'exactTime'): number => mean(figures.map((each) => each[field]));
  return { error: meanOf('error'), speed: meanOf('exactTime') / meanOf('time') };
}

/** The same for one choice at each of these sites. */
export async function atSites(
  path: string,
  model: Model,
  choices: Choices,
  samples: readonly Sample[],
  timed = true,
): Promise<{ error: number; speed: number }> {
  const runs = timed ? Math.max(3, Math.ceil(60 / choices.size)) : 0;
  const bySite = await surveySites({ path, model, samples, indices: [...choices.keys()], runs, tried: choices });
  return overall([...bySite.values()].flat());
}
