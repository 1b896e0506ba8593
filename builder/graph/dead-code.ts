import { type NodeProto, opName } from '../onnx/proto.js';
import { givenNames, type Graph, namesRead } from './graph.js';

export const readsOnlyShape = (node: NodeProto): boolean => ['Shape', 'Size'].includes(opName(node));

/** The nodes of a graph and its subgraphs that the outputs depend on, not counting the inputs of `stopAt` nodes. */
export function liveNodes(root: Graph, stopAt: (node: NodeProto) => boolean = () => false): Set<NodeProto> {
  const live = new Set<NodeProto>();
  const outputsOf = (graph: Graph): [Graph, string][] => graph.proto.output.map(({ name }) => [graph, name]);
  const pending = outputsOf(root);
  while (pending.length) {
    const [reader, name] = pending.pop()!;
    const graph = reader.home(name);
    const node = graph?.producer(name);
    if (!graph || !node || live.has(node)) continue;
    live.add(node);
    if (stopAt(node)) continue;
    for (const input of node.input) pending.push([graph, input]);
    for (const inner of graph.subgraphs(node)) for (const output of outputsOf(inner)) pending.push(output);
  }
  return live;
}

/** Removes the nodes that no output depends on, and the initializers and annotations that went with them. */
export function removeDeadCode(root: Graph): void {
  const live = liveNodes(root);
  for (const graph of [...root.withSubgraphs()].reverse()) {
    const { proto } = graph;
    graph.replace(new Map(graph.nodes.filter((node) => !live.has(node)).map((node) => [node, []])));
    const needed = new Set([
      ...graph.nodes.flatMap(namesRead),
      ...[...proto.input, ...proto.output].map((v) => v.name),
    ]);
    proto.initializer = proto.initializer.filter((tensor) => needed.has(tensor.name ?? ''));
    const defined = new Set([...givenNames(proto), ...graph.nodes.flatMap((node) => node.output)]);
    proto.valueInfo = proto.valueInfo.filter((info) => defined.has(info.name));
  }
}
