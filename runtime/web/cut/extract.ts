import { calledFunctions } from '../../../builder/graph/functions.js';
import { emptyGraph, namesRead } from '../../../builder/graph/graph.js';
import { Model } from '../../../builder/model.js';
import type { NodeProto, ValueInfoProto } from '../../../builder/onnx/proto.js';

export interface Extract {
  /** Nodes that take precedence over those of the source. */
  added?: readonly NodeProto[];
  input: ValueInfoProto[];
  output: ValueInfoProto[];
}

/** A model that computes these outputs from these inputs, with the nodes, weights and functions that it takes. */
export function extract(source: Model, { added = [], input, output }: Extract): Model {
  const { graph } = source;
  const replaced = new Map(added.flatMap((node) => node.output.map((name) => [name, node])));
  const given = new Set(input.map(({ name }) => name));
  const used = new Set(output.map(({ name }) => name));
  const nodes = new Set<NodeProto>();
  for (const name of used) {
    const node = given.has(name) ? undefined : (replaced.get(name) ?? graph.producer(name));
    if (!node) continue;
    nodes.add(node);
    for (const read of namesRead(node)) used.add(read);
  }
  const isInner = (name?: string | null): boolean => used.has(name!) && !given.has(name!);
  const { irVersion, opsetImport, functions } = source.proto;
  const model = new Model({
    irVersion,
    opsetImport,
    functions,
    graph: {
      ...emptyGraph(graph.proto.name || 'part'),
      node: [...new Set([...graph.nodes, ...added])].filter((node) => nodes.has(node)),
      input,
      output,
      initializer: graph.proto.initializer.filter(({ name }) => isInner(name)),
      sparseInitializer: graph.proto.sparseInitializer?.filter(({ values }) => isInner(values?.name)),
      valueInfo: graph.proto.valueInfo.filter(({ name }) => isInner(name) && !output.some((o) => o.name === name)),
    },
  });
  model.graph.sort();
  model.proto.functions = [...calledFunctions(model)];
  return model;
}
