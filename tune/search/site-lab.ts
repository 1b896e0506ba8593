// Runs one site's operator alone, on tensors captured there.
import { ModelBuilder } from '../../builder/builder.js';
import type { ElementType } from '../../builder/onnx/element-type.js';
import { product } from '../../builder/onnx/tensor.js';
import type { Value } from '../../builder/value.js';
import { captureSites, groupsWithin } from '../../measure/capture.js';
import type { Outputs } from '../../measure/runner.js';
import type { Sample } from '../../measure/samples/sample.js';
import type { Inputs } from '../../ops/core/definition.js';
import type { Workload } from '../../ops/core/workload.js';
import { kernelOperators } from '../../ops/kernels.js';
import { callChoice, type Choice } from '../../rewriter/choice.js';
import type { Site } from '../../rewriter/site.js';
import type { Workbench } from './workbench.js';

/** Q, K and V are float32 `[batch, heads, tokens, channels]`. */
export type SiteTensors = Outputs;
export type RunSite = (tensors: SiteTensors) => Promise<Outputs[string]>;

export function workloadOf({ traits }: Site, { Q, K, V }: SiteTensors): Workload {
  const [[, heads, queries, channels], [, keyHeads, keys]] = [Q.dims, K.dims];
  return { heads, keyHeads, queries, keys, channels, valueChannels: V.dims[3], causal: traits.causal };
}

/** `like` gives the inputs' names, types and ranks. */
export async function withChoice<T>(
  bench: Workbench,
  site: Site,
  choice: Choice,
  like: SiteTensors,
  work: (run: RunSite) => Promise<T>,
): Promise<T> {
  const b = new ModelBuilder();
  const inputs = Object.entries(like).map(([name, { type, dims }]) => [
    name,
    b.input(
      name,
      type as ElementType,
      dims.map(() => undefined),
    ),
  ]);
  const unpacked = { ...site, attributes: { ...site.attributes, packed: '' } };
  b.output('O', callChoice(unpacked, choice, Object.fromEntries(inputs) as Inputs<Value>));
  const instead = b.finish();
  // The kernels run, and their bodies take time to load.
  instead.proto.functions = instead.proto.functions.filter(
    (body) => !kernelOperators.some(({ name }) => name === body.name),
  );
  const runner = await bench.runtime.open(bench.path, 'kernels', { threads: bench.threads, instead });
  try {
    return await work(async (feeds) => {
      bench.clock.check();
      return (await runner.run({ name: `the tensors of a site`, feeds: feeds as Sample['feeds'] })).O;
    });
  } finally {
    await runner.release();
  }
}

/** Each site that these samples reach, with its tensors from each. Holds about `memory` bytes of them at a time. */
export async function* tensorsBySite(
  bench: Workbench,
  indices: readonly number[],
  samples: readonly (() => Sample)[],
  memory = 2 ** 29,
): AsyncGenerator<[index: number, tensors: SiteTensors[]]> {
  function* load(): Generator<Sample> {
    for (const sample of samples) yield (bench.clock.check(), sample());
  }
  if (!indices.length) return;
  const capture = { ...bench, samples: load };
  const bytes = new Map<number, number>();
  const shapes = (inputs: Inputs<Value>): Record<string, Value | undefined> =>
    Object.fromEntries(Object.entries(inputs).map(([name, value]) => [name, value?.shape()]));
  for await (const { index, tensors } of captureSites(capture, indices, shapes)) {
    const elements = Object.values(tensors).map(({ data }) => product(Array.from(data as BigInt64Array, Number)));
    bytes.set(
      index,
      elements.reduce((sum, count) => sum + 4 * count, bytes.get(index) ?? 0),
    );
  }
  const reached = indices.filter((index) => bytes.has(index));
  for (const group of groupsWithin(memory, reached, (index) => bytes.get(index)!)) {
    const seen = new Map(group.map((index) => [index, [] as SiteTensors[]]));
    for await (const { index, tensors } of captureSites(capture, group, (inputs) => inputs))
      seen.get(index)!.push(tensors);
    yield* seen;
  }
}
