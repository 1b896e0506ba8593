import { product } from '../../builder/onnx/tensor.js';
import { timeInterleaved } from '../../measure/timing.js';
import { resolveAttributes } from '../../ops/core/attributes.js';
import { findOperator } from '../../ops/index.js';
import { type Choice, settingsOfOtherHeads } from '../../rewriter/choice.js';
import type { Site } from '../../rewriter/site.js';
import { candidateKey, timeDependsOnData } from './candidates.js';
import { type RunSite, type SiteTensors, withChoice, workloadOf } from './site-lab.js';
import type { Workbench } from './workbench.js';

export const exact: Choice = { op: 'FlashAttn', set: {} };

/** What a choice computes for the heads that it leaves out, and for inputs that are too short for it. */
export const fallbackOf = (choice: Choice): Choice => ({ op: exact.op, set: settingsOfOtherHeads(choice) });

/** A choice must save this share of a site's cost to count as faster, since timings are noisy. */
export const leastSaving = 0.05;

/** Moving one element counts as so many multiply-adds, which is about what GPUs manage. */
const moveCost = 16;

/** Milliseconds for which a choice is timed at a site, within the bounds on the number of runs. */
const timingSpan = 50;
const mostRuns = 20;

/** So many sites of one shape time a choice, and the others take their best time. */
const timedSites = 3;

/** What choices cost: measured milliseconds, or counted multiply-adds. */
export class Costs {
  readonly #shared = new Map<string, number[]>();

  constructor(
    readonly bench: Workbench,
    readonly measured: boolean,
  ) {}

  async of(site: Site, choice: Choice, tensors: SiteTensors): Promise<number> {
    if (!this.measured) return counted(site, choice, tensors);
    const known = this.#timesOf(site, choice, tensors);
    return known.length ? Math.min(...known) : (await this.run(site, choice, [tensors])).cost;
  }

  /** The choice's output for each sample, and its cost on the first. The runs for the outputs also warm it up. */
  run(
    site: Site,
    choice: Choice,
    samples: readonly SiteTensors[],
  ): Promise<{ outputs: SiteTensors[string][]; cost: number }> {
    const [first] = samples;
    return withChoice(this.bench, site, choice, first, async (run) => {
      const start = performance.now();
      const outputs = [await run(first)];
      const cold = performance.now() - start;
      for (const tensors of samples.slice(1)) outputs.push(await run(tensors));
      if (!this.measured) return { outputs, cost: counted(site, choice, first) };

      const known = this.#timesOf(site, choice, first);
      if (known.length < timedSites) known.push(Math.min(cold, await bestTime(run, first, cold)));
      return { outputs, cost: Math.min(...known) };
    });
  }

  /** The times that like sites have measured, to be added to. They say nothing of a time that depends on the data. */
  #timesOf(site: Site, choice: Choice, tensors: SiteTensors): number[] {
    if (timeDependsOnData(choice)) return [];
    const shapes = Object.entries(tensors).map(([name, { dims }]) => [name, dims]);
    const key = JSON.stringify([candidateKey(choice), choice.heads?.length, site.traits, shapes]);
    if (!this.#shared.has(key)) this.#shared.set(key, []);
    return this.#shared.get(key)!;
  }

  /** The number of keys up to which the choice is no faster than its fallback, to within a factor √2. */
  async breakEven(site: Site, choice: Choice, tensors: SiteTensors): Promise<number> {
    const gainsAt = async (keys: number): Promise<boolean> => {
      const fewer = shortened(tensors, keys);
      return (await this.of(site, choice, fewer)) < (await this.of(site, fallbackOf(choice), fewer));
    };
    let keys = tensors.K.dims[2] >> 1;
    while (keys >= 16 && (await gainsAt(keys))) keys >>= 1;
    const between = Math.floor(keys * Math.SQRT2);
    return keys < 16 || (await gainsAt(between)) ? keys : between;
  }
}

async function bestTime(run: RunSite, tensors: SiteTensors, guess: number): Promise<number> {
  const runs = Math.min(mostRuns, Math.ceil(timingSpan / guess));
  const [{ best }] = await timeInterleaved([() => run(tensors)], { runs, warmUps: 0 });
  return best;
}

function counted(site: Site, { op, set = {}, heads }: Choice, tensors: SiteTensors): number {
  const [operator, workload] = [findOperator(op), workloadOf(site, tensors)];
  const whole = tensors.Q.dims[0] * operator.tuning!.work(workload, resolveAttributes(op, operator.attributes, set));
  if (!heads) return whole;
  const share = heads.length / workload.keyHeads;
  const moved = ['Q', 'Q', 'Q', 'K', 'V'].reduce((sum, name) => sum + product(tensors[name].dims), 0);
  return share * whole + (1 - share) * counted(site, exact, tensors) + moveCost * moved;
}

/** Tensors of the same kind for fewer tokens, good only for timing. */
function shortened({ Q, K, V }: SiteTensors, keys: number): SiteTensors {
  const cut = ({ type, dims, data }: SiteTensors[string]): SiteTensors[string] => {
    const fewer = dims[2] === K.dims[2] ? dims.with(2, keys) : dims;
    return { type, dims: fewer, data: (data as Float32Array).subarray(0, product(fewer)) };
  };
  return { Q: cut(Q), K: cut(K), V: cut(V) };
}
