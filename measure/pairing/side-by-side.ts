import { valueInfo } from '../../builder/builder.js';
import { removeDeadCode } from '../../builder/graph/dead-code.js';
import { raiseIrVersion } from '../../builder/graph/upgrade.js';
import type { Model } from '../../builder/model.js';
import { DataType, domainOf, toNumber } from '../../builder/onnx/proto.js';
import { isOurs } from '../../ops/core/format.js';
import { lift } from '../../rewriter/expose.js';
import { builderFor } from '../../rewriter/unfolding.js';
import { type Changes, type Checkpoint, functionKey } from './changes.js';

export interface SideBySide {
  model: Model;
  /** The model's two float32 outputs for each checkpoint. Both are empty in a branch that is not taken. */
  pairs: { checkpoint: Checkpoint; expected: string; actual: string }[];
}

/**
 * The original with the rewritten model's changed nodes beside its own. Nothing reads their results, so in one run
 * each site of either model gets the very same inputs. The model stops after the last checkpoint.
 */
export function sideBySide(original: Model, rewritten: Model, changes: readonly Changes[]): SideBySide {
  const model = original.clone();
  raiseIrVersion(model, rewritten.irVersion);
  for (const entry of rewritten.proto.opsetImport) model.importDomain(domainOf(entry), toNumber(entry.version));
  const bodies = [...model.proto.functions, ...rewritten.proto.functions].filter(isOurs);
  model.proto.functions = [...new Map(bodies.map((body) => [functionKey(body), body])).values()];

  const graphs = [...model.graph.withSubgraphs()];
  const pairs = graphs.flatMap((graph, index) => {
    const { nodes, weights, declarations, checkpoints } = changes[index];
    for (const node of nodes) graph.append(node);
    for (const tensor of weights) graph.addWeight(tensor);
    graph.proto.valueInfo = [...graph.proto.valueInfo, ...declarations];

    const expose = (name: string): string => {
      const b = builderFor(model);
      // The true type need not be known, as Cast takes any.
      const value = b.op('Cast', [b.value(name, 'float32')], { to: DataType.FLOAT });
      graph.append(b.nodes[0]);
      return lift(graph, value);
    };
    return checkpoints.map((checkpoint) => ({
      checkpoint,
      expected: expose(checkpoint.name),
      actual: expose(checkpoint.rival),
    }));
  });
  const outputs = pairs.flatMap(({ expected, actual }) => [expected, actual]);
  model.proto.graph.output = outputs.map((name) => valueInfo(name, 'float32'));
  for (const graph of graphs) graph.reindex();
  removeDeadCode(model.graph);
  for (const graph of model.graph.withSubgraphs()) graph.sort();
  return { model, pairs };
}
