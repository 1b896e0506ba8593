// In a sliding cache, GroupQueryAttention writes only the rows that hold a token. The others keep whatever was in the
// memory, so they differ even between two runs of one model. No later step reads them.
import type { Model } from '../../builder/model.js';
import { numberAttribute } from '../../builder/onnx/attributes.js';
import { isFloat } from '../../builder/onnx/element-type.js';
import { allNodes, type NodeProto, opName } from '../../builder/onnx/proto.js';
import { Inference } from '../../builder/shapes/inference.js';
import { rowsHeld } from '../../rewriter/fused/group-query-cache.js';
import { perEntry } from '../../rewriter/fused/parts.js';
import { builderFor } from '../../rewriter/unfolding.js';
import { asOriginal } from '../../rewriter/with-cache.js';

const windowOf = (node: NodeProto): number => numberAttribute(node, 'local_window_size') ?? -1;

const slides = (node: NodeProto): boolean =>
  opName(asOriginal(node)) === 'com.microsoft.GroupQueryAttention' &&
  numberAttribute(node, 'sliding_window_cache') === 1 &&
  windowOf(node) > 0;

/** Puts zeros in those rows, as a cache that is updated by standard nodes has. Says whether the model has any. */
export function blankUnusedRows(model: Model): boolean {
  if (![...allNodes(model.graph.nodes)].some(slides)) return false;
  for (const inference of Inference.of(model.graph).inner.values()) {
    const { graph } = inference;
    const b = builderFor(model);
    for (const node of graph.nodes.filter(slides)) {
      const [, , , pastKey, , lastPositions] = node.input;
      const { type } = inference.facts(pastKey);
      if (!isFloat(type)) continue;
      const rows = b.value(pastKey, type!).dim(2);
      const held = rowsHeld(perEntry(b.value(lastPositions, 'int32')).add(1), rows, windowOf(node));
      const isUsed = b.range(rows).unsqueeze(1).less(held);
      node.output = node.output.map((name, at) => {
        if (!name || (at !== 1 && at !== 2)) return name;
        const written = b.value(model.freshName('attnpack/written'), type!);
        b.rename(isUsed.where(written, 0), name);
        return written.name;
      });
    }
    for (const node of b.nodes) graph.append(node);
  }
  for (const graph of model.graph.withSubgraphs()) graph.sort();
  return true;
}
