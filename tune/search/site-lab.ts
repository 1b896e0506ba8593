// Runs one site's operator alone, on tensors captured there.
import { ModelBuilder } from '../../builder/builder.js';
import type { ElementType } from '../../builder/onnx/element-type.js';
import { product } from '../../builder/onnx/tensor.js';
import type { Value } from '../../builder/value.js';
import { mapValues } from '../../common/records.js';
import { type Capture, captureSites, groupsWithin } from '../../measure/capture.js';
import type { Outputs } from '../../measure/runner.js';
import type { Sample } from '../../measure/samples/sample.js';
import type { Inputs } from '../../ops/core/definition.js';
import type { Workload } from '../../ops/core/workload.js';
import { kernelOperators } from '../../ops/kernels.js';
import { callChoice, type Choice } from '../../rewriter/choice.js';
import type { Site } from '../../rewriter/site.js';
import { kindsOf } from './kinds.js';
import type { Workbench } from './workbench.js';

/** Q, K and V are float32 `[batch, heads, tokens, channels]`. */
export type SiteTensors = Outputs;
export type RunSite = (tensors: SiteTensors) => Promise<Outputs[string]>;

type Shapes = Record<string, { dims: readonly number[] }>;
/** For each site that the samples reach, the shapes of its inputs in each of them. */
export type SiteShapes = ReadonlyMap<number, Shapes[]>;

export function workloadOf({ traits }: Site, { Q, K, V }: Shapes): Workload {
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

function captureOn(bench: Workbench, samples: readonly (() => Sample)[]): Capture {
  function* load(): Generator<Sample> {
    for (const sample of samples) {
      bench.clock.check();
      yield sample();
    }
  }
  return { ...bench, samples: load };
}

/** Only the first site of each kind is asked, so most models stop within their first layer. */
export async function shapesBySite(
  bench: Workbench,
  sites: readonly Site[],
  indices: readonly number[],
  samples: readonly (() => Sample)[],
): Promise<SiteShapes> {
  if (!indices.length) return new Map();
  const kinds = kindsOf(sites, indices);
  const byKind = new Map([...kinds.values()].map((kind) => [kind, [] as Shapes[]]));
  const probe = (inputs: Inputs<Value>): Record<string, Value | undefined> =>
    mapValues(inputs, (value) => value?.shape());
  for await (const { index, tensors } of captureSites(captureOn(bench, samples), [...byKind.keys()], probe)) {
    byKind.get(index)!.push(mapValues(tensors, ({ data }) => ({ dims: Array.from(data as BigInt64Array, Number) })));
  }
  const all = [...kinds].map(([index, kind]) => [index, byKind.get(kind)!] as const);
  return new Map(all.filter(([, shapes]) => shapes.length));
}

/** Each site that these samples reach, with its tensors from each. Holds about `memory` bytes of them at a time. */
export async function* tensorsBySite(
  bench: Workbench,
  indices: readonly number[],
  samples: readonly (() => Sample)[],
  shapes: SiteShapes,
  memory = 2 ** 30,
): AsyncGenerator<[index: number, tensors: SiteTensors[]]> {
  const bytesAt = (index: number): number => {
    const inputs = shapes.get(index)!.flatMap((sample) => Object.values(sample));
    return inputs.reduce((sum, { dims }) => sum + 4 * product(dims), 0);
  };
  const reached = indices.filter((index) => shapes.has(index));
  for (const group of groupsWithin(memory, reached, bytesAt)) {
    const seen = new Map(group.map((index) => [index, [] as SiteTensors[]]));
    for await (const { index, tensors } of captureSites(captureOn(bench, samples), group, (inputs) => inputs))
      seen.get(index)!.push(tensors);
    yield* seen;
  }
}

/** For each of so many groups of heads, its part of the squared relative error. */
export function squaredErrorByHead(
  actual: readonly Outputs[string][],
  expected: readonly Outputs[string][],
  groups: number,
): number[] {
  const squares = new Array<number>(groups).fill(0);
  let norm = 0;
  expected.forEach(({ dims, data }, sample) => {
    const [right, found] = [data, actual[sample].data] as Float32Array[];
    const length = right.length / dims[0] / groups;
    for (let start = 0; start < right.length; start += length) {
      let sum = 0;
      for (let at = start; at < start + length; at++) {
        if (Number.isNaN(right[at])) continue;
        sum += (found[at] - right[at]) ** 2;
        norm += right[at] ** 2;
      }
      squares[(start / length) % groups] += sum;
    }
  });
  return squares.map((square) => square && square / norm);
}
