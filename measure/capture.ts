import type { Model } from '../builder/model.js';
import { exposeSites, type Probe } from '../rewriter/expose.js';
import type { Outputs, Runtime } from './runner.js';
import type { Notify, Sample } from './samples/sample.js';

export interface Capture {
  runtime: Runtime;
  model: Model;
  /** The model's file, beside which its external weights lie. */
  path: string;
  /** Called once for each pass over them. */
  samples(): AsyncIterable<Sample> | Iterable<Sample>;
  notify: Notify;
}

/**
 * Runs the samples, and gives what `probe` makes of each of these sites on each one that reaches it. Only one
 * sample's tensors exist at a time, so memory is bounded by how many sites are asked for and what the probe keeps.
 */
export async function* captureSites(
  { runtime, model, path, samples, notify }: Capture,
  indices: readonly number[],
  probe: Probe,
): AsyncGenerator<{ index: number; tensors: Outputs }> {
  const exposed = exposeSites(model, indices, probe);
  const backend = (await runtime.loadKernels(notify)) ? 'kernels' : 'portable';
  const runner = await runtime.open(path, backend, { instead: exposed.model });
  try {
    for await (const sample of samples()) {
      const outputs = await runner.run(sample);
      for (const [index, names] of exposed.outputs) {
        const tensors = Object.fromEntries(Object.entries(names).map(([name, output]) => [name, outputs[output]]));
        const isReached = Object.values(tensors).some(({ dims }) => dims.length !== 1 || dims[0] > 0);
        if (isReached) yield { index, tensors };
      }
    }
  } finally {
    await runner.release();
  }
}

/** Consecutive items whose costs fit the budget together, or single ones that do not. */
export function groupsWithin<T>(budget: number, items: readonly T[], cost: (item: T) => number): T[][] {
  const groups: T[][] = [];
  let used = Infinity;
  for (const item of items) {
    if (used + cost(item) > budget) [groups[groups.length], used] = [[], 0];
    groups.at(-1)!.push(item);
    used += cost(item);
  }
  return groups;
}
