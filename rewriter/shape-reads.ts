import { liveNodes, readsOnlyShape } from '../builder/graph/dead-code.js';
import type { Graph } from '../builder/graph/graph.js';
import type { NodeProto } from '../builder/onnx/proto.js';
import type { Inference } from '../builder/shapes/inference.js';
import { findSize } from './layout/sizes.js';
import { builderFor } from './unfolding.js';

/** The nodes whose elements matter, not merely their shapes. */
export const computedNodes = (root: Graph): Set<NodeProto> => liveNodes(root, readsOnlyShape);

/**
 * Exporters read the shapes of scores, masks and repeated keys, which would keep those alive after the rewrite.
 * Takes such shapes from tensors that are still computed. `before` is what was computed before the rewrite.
 */
export function redirectShapeReads(
  root: Graph,
  inferences: ReadonlyMap<Graph, Inference>,
  before: ReadonlySet<NodeProto>,
): void {
  const after = computedNodes(root);
  const edits = [...root.withSubgraphs()].flatMap((graph) => {
    const inference = inferences.get(graph);
    if (!inference) return [];
    const isDying = (name: string): boolean => {
      const producer = graph.home(name)?.producer(name);
      return !!producer && before.has(producer) && !after.has(producer);
    };
    const usable = (name: string, what: string): boolean =>
      !!graph.home(name) && (what === 'elements' || !isDying(name));

    const reads = graph.nodes.filter((node) => readsOnlyShape(node) && isDying(node.input[0]));
    const replacements = reads.flatMap((node) => {
      const { dims, data } = inference.facts(node.output[0]);
      const sizes = data?.map((size) =>
        typeof size === 'number' ? size : findSize(inference, size, { near: node.input, usable }),
      );
      if (!sizes?.every((size) => size !== undefined)) return [];
      const b = builderFor(graph.model);
      const shape = b.ints(sizes.map((size) => (typeof size === 'number' ? size : size(b))));
      b.rename(dims?.length ? shape : shape.reshape([]), node.output[0]);
      return [[node, b.nodes] as const];
    });
    return [{ graph, replacements: new Map(replacements) }];
  });
  for (const { graph, replacements } of edits) graph.replace(replacements);
}
