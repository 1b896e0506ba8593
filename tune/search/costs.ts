import { product } from '../../builder/onnx/tensor.js';
import { timeInterleaved } from '../../measure/timing.js';
import { resolveAttributes } from '../../ops/core/attributes.js';
import { findOperator } from '../../ops/index.js';
import type { Choice } from '../../rewriter/choice.js';
import type { Site } from '../../rewriter/site.js';
import { type SiteTensors, withChoice, workloadOf } from './site-lab.js';
import type { Workbench } from './workbench.js';

export const exact: Choice = { op: 'FlashAttn', set: {} };

/** A choice must save this share of a site's cost to count as faster, since timings are noisy. */
export const leastSaving = 0.05;

/** Moving one element counts as so many multiply-adds, which is about what GPUs manage. */
const moveCost = 16;

/** What choices cost: measured milliseconds, or counted multiply-adds. Sites of one shape share their figures. */
export class Costs {
  readonly #known = new Map<string, number>();

  constructor(
    readonly bench: Workbench,
    readonly measured: boolean,
  ) {}

  async of(site: Site, choice: Choice, tensors: SiteTensors): Promise<number> {
    if (!this.measured) return counted(site, choice, tensors);
    const shapes = Object.entries(tensors).map(([name, { dims }]) => [name, dims]);
    const key = JSON.stringify([choice.op, choice.set, choice.heads?.length, site.traits, shapes]);
    if (!this.#known.has(key)) this.#known.set(key, await this.#time(site, choice, tensors));
    return this.#known.get(key)!;
  }

  /** The number of keys up to which the choice is no faster than exact attention, to within a factor √2. */
  async breakEven(site: Site, choice: Choice, tensors: SiteTensors): Promise<number> {
    const gainsAt = async (keys: number): Promise<boolean> => {
      const fewer = shortened(tensors, keys);
      return (await this.of(site, choice, fewer)) < (await this.of(site, exact, fewer));
    };
    let keys = tensors.K.dims[2] >> 1;
    while (keys >= 16 && (await gainsAt(keys))) keys >>= 1;
    const between = Math.floor(keys * Math.SQRT2);
    return keys < 16 || (await gainsAt(between)) ? keys : between;
  }

  #time(site: Site, choice: Choice, tensors: SiteTensors): Promise<number> {
    return withChoice(this.bench, site, choice, tensors, async (run) => {
      const time = async (runs: number): Promise<number> =>
        (await timeInterleaved([() => run(tensors)], { runs, warmUps: 0 }))[0].best;
      const first = await time(1);
      return Math.min(first, await time(Math.max(2, Math.min(20, Math.ceil(50 / first)))));
    });
  }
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
