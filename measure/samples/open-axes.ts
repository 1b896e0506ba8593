// Some axes are declared by name but take only one size, such as the head width of a cache. Trying finds it.
import type { Model } from '../../builder/model.js';
import { numberAttribute } from '../../builder/onnx/attributes.js';
import { allNodes, DataType } from '../../builder/onnx/proto.js';
import { product, tensorDims } from '../../builder/onnx/tensor.js';
import { horizons } from '../../common/limits.js';
import { type AxisSizes, axisKey, openAxes } from './generate.js';
import type { InputSpec } from './sample.js';

const largestSize = 8192;
const largestProduct = 2 ** 14;
const mostTrials = 600;

/** The sizes to try: those that the model mentions, the commonest first, and then every small one. */
export function likelySizes(model: Model): number[] {
  const nodes = [...allNodes(model.graph.nodes)];
  const weights = [...model.graph.withSubgraphs()].flatMap((graph) => graph.proto.initializer);
  const tensors = [...weights, ...nodes.flatMap((node) => node.attribute[0]?.t ?? [])];
  const widths = tensors.flatMap(tensorDims);
  const shapes = tensors
    .filter((tensor) => tensor.dataType === DataType.INT64 && product(tensorDims(tensor)) <= horizons.foldedElements)
    .flatMap((tensor) => [...(model.readTensor(tensor)?.data ?? [])]);
  const heads = nodes.flatMap((node) =>
    ['num_heads', 'kv_num_heads'].flatMap((name) => numberAttribute(node, name) ?? []),
  );
  const headWidths = [...new Set(heads)].flatMap((count) => widths.map((width) => width / count));

  const counts = new Map<number, number>();
  for (const size of [...heads, ...shapes, ...headWidths, ...widths]) counts.set(size, (counts.get(size) ?? 0) + 1);
  const mentioned = [...counts.keys()].sort((a, b) => counts.get(b)! - counts.get(a)!);
  const small = Array.from({ length: 256 }, (_, at) => at + 1);
  return [...new Set([...mentioned, ...small])].filter(
    (size) => Number.isInteger(size) && size > 0 && size <= largestSize,
  );
}

/** The first sizes for the inputs' open axes with which the model `runs`. Undefined leaves an axis to the usual guess. */
export async function findAxisSizes(
  inputs: readonly InputSpec[],
  candidates: readonly (number | undefined)[],
  runs: (sizes: AxisSizes) => Promise<boolean>,
): Promise<AxisSizes | undefined> {
  const axes = inputs.flatMap((input) => openAxes(input).map((axis) => ({ axis, key: axisKey(input, axis) })));
  if (!axes.length) return undefined;
  // Keys and values mostly have one shape, so at first all the axes at one position get one size.
  const byPosition = [...new Set(axes.map(({ axis }) => axis))].map((at) =>
    axes.filter(({ axis }) => axis === at).map(({ key }) => key),
  );
  const byName = [...new Set(axes.map(({ key }) => key))].map((key) => [key]);

  for (const groups of byName.length > byPosition.length ? [byPosition, byName] : [byPosition]) {
    let trials = 0;
    for (const ranks of rankings(groups.length, candidates.length)) {
      if (++trials > mostTrials) break;
      const chosen = ranks.map((rank) => candidates[rank]);
      if (product(chosen.map((size) => size ?? 1)) > largestProduct) continue;
      const sizes = new Map(groups.flatMap((keys, at) => keys.map((key) => [key, chosen[at]] as const)));
      if (await runs(sizes)) return sizes;
    }
  }
  return undefined;
}

/** Lists of `length` numbers below `count`, by rising sum: 00, 01, 10, 02, 11, 20 and so on. */
function* rankings(length: number, count: number): Generator<number[]> {
  function* withSum(sum: number, left: number): Generator<number[]> {
    if (!left) return void (yield []);
    for (let first = left === 1 ? sum : 0; first <= Math.min(sum, count - 1); first++) {
      for (const rest of withSum(sum - first, left - 1)) yield [first, ...rest];
    }
  }
  for (let sum = 0; sum <= length * (count - 1); sum++) yield* withSum(sum, length);
}
