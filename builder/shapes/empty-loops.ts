// After no rounds, a Loop gives each scan output the sizes that its body declares, and 0 for those that it does not.
// So these sizes count even where they are unproved, and must still reach the empty result once they are dropped:
//
//   declared [1, 16]   →   no rounds give [0, 1, 16]
//   declared [?, 16]   →   no rounds give [0, 0, 16], which is reshaped to [0, 1, 16]
import { Builder, valueInfo } from '../builder.js';
import type { Graph } from '../graph/graph.js';
import { lowestBuilderOpset } from '../graph/upgrade.js';
import { opName } from '../onnx/proto.js';
import type { Inference } from './inference.js';

/** For the Loops among the graph's own nodes. Their bodies must still have their annotations. */
export function keepEmptyShapes(graph: Graph, inference: Inference): void {
  const b = new Builder(graph.model, Math.max(graph.model.opset, lowestBuilderOpset), 'attnpack/');
  for (const loop of graph.nodes.filter((node) => opName(node) === 'Loop')) {
    const body = graph.subgraphs(loop)[0]?.proto;
    const inner = inference.inner.get(body);
    if (!inner) continue;
    const states = loop.input.length - 2;
    loop.output = loop.output.map((name, at) => {
      // The body's first output is the condition.
      const result = body.output[at + 1];
      if (!name || !result || at < states) return name;
      const { type } = inner.facts(result.name);
      const claims = inner.claims(result.name);
      if (!type || !claims.some(Boolean)) return name;
      // Without a rank, the empty result would have one axis.
      if (!result.type?.tensorType?.shape)
        body.output[at + 1] = valueInfo(
          result.name,
          type,
          claims.map(() => undefined),
        );

      // To Reshape, a size of 0 means the one that is there.
      const stacked = b.value(graph.model.freshName(`${name}/stacked`), type);
      const isEmpty = stacked.dim(0).equal(0).cast('int64');
      b.rename(stacked.reshape(isEmpty.mul(b.ints([0, ...claims]))), name);
      return stacked.name;
    });
  }
  for (const node of b.nodes) graph.append(node);
}
