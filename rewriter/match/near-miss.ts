import { readsOnlyShape } from '../../builder/graph/dead-code.js';
import type { NodeProto } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { horizons } from '../../common/limits.js';
import type { Softmax } from './softmax.js';
import { weightInput } from './weights.js';

const isProduct = (node: NodeProto): boolean => /MatMul|Einsum|Gemm/.test(node.opType);

/** How many nodes apart a product may be for the softmax to look like attention. */
const reach = 6;

const nearest = <T>(all: readonly T[]): T[] => all.slice(0, horizons.walk);

/** Why a softmax whose weights reach no product unchanged is left. Undefined if it is nothing like attention. */
export function explainLoneSoftmax(inference: Inference, { node, logits }: Softmax): string | undefined {
  const readers = (of: NodeProto): NodeProto[] =>
    nearest(inference.graph.consumers(of.output[0])).filter(
      (reader) => !readsOnlyShape(reader) && reader.opType !== 'IsNaN',
    );
  let paths = [{ node, obstacle: undefined as NodeProto | undefined }];
  for (let hop = 0; hop < reach; hop++) {
    const next = paths.flatMap(({ node: last, obstacle }) =>
      readers(last).map((reader) => ({ node: reader, obstacle })),
    );
    const hit = next.find((path) => isProduct(path.node));
    if (hit?.obstacle) return `${hit.obstacle.opType} changes the weights on their way to the values`;
    if (hit) return `the weights go into ${hit.node.opType}, which is no plain float product`;
    paths = nearest(next).map((path) =>
      path.obstacle || weightInput(inference, path.node) !== undefined ? path : { ...path, obstacle: path.node },
    );
  }

  let sources = [logits];
  for (let hop = 0; hop < reach; hop++) {
    const producers = sources.flatMap((name) => inference.producer(name) ?? []);
    const pairsActivations = (other: NodeProto): boolean =>
      isProduct(other) && !other.input.some((name) => inference.isWeight(name));
    if (producers.some(pairsActivations)) return 'the weights are not multiplied with values';
    sources = nearest(producers.filter((other) => !isProduct(other)).flatMap((other) => nearest(other.input)));
  }
  return undefined;
}
