import { InputError } from '../../common/errors.js';
import type { Model } from '../model.js';
import { type GraphProto, type NodeProto, subgraphsOf, type TensorProto } from '../onnx/proto.js';

export function emptyGraph(name: string): GraphProto {
  return { name, node: [], initializer: [], input: [], output: [], valueInfo: [] };
}

/** The values that a graph has before any of its nodes runs. */
export function givenNames(graph: GraphProto): string[] {
  const sparse = (graph.sparseInitializer ?? []).map((tensor) => tensor.values);
  return [...graph.input, ...graph.initializer, ...sparse].map((value) => value?.name ?? '');
}

/** A node's inputs, and the outer values that its subgraphs read. */
export function namesRead(node: NodeProto): string[] {
  const captured = subgraphsOf(node).flatMap((graph) => {
    const own = new Set([...givenNames(graph), ...graph.node.flatMap((inner) => inner.output)]);
    const read = [...graph.node.flatMap(namesRead), ...graph.output.map((output) => output.name)];
    return read.filter((name) => !own.has(name));
  });
  return [...node.input, ...captured].filter(Boolean);
}

interface Index {
  given: Set<string>;
  outputs: Set<string>;
  producers: Map<string, NodeProto>;
  /** Made on first use: it is the largest part, and most passes do without. */
  consumers?: Map<string, NodeProto[]>;
}

/** An editable graph or subgraph. Look-ups are indexed, so make many edits in one call where they alternate. */
export class Graph {
  #index?: Index;
  readonly #children = new Map<GraphProto, Graph>();

  constructor(
    readonly proto: GraphProto,
    readonly model: Model,
    /** For a subgraph: the graph around it, and the node that holds it. */
    readonly outer?: { graph: Graph; node: NodeProto },
  ) {
    proto.node = [...proto.node];
    proto.initializer = [...proto.initializer];
  }

  get nodes(): readonly NodeProto[] {
    return this.proto.node;
  }

  subgraphs(node: NodeProto): Graph[] {
    return subgraphsOf(node).map((proto) => {
      if (!this.#children.has(proto)) this.#children.set(proto, new Graph(proto, this.model, { graph: this, node }));
      return this.#children.get(proto)!;
    });
  }

  /** This graph and all those inside it, outer ones first. */
  *withSubgraphs(): Generator<Graph> {
    yield this;
    for (const node of this.nodes) for (const graph of this.subgraphs(node)) yield* graph.withSubgraphs();
  }

  /** The node of this very graph that makes the value. */
  producer(name: string): NodeProto | undefined {
    return this.#indexed().producers.get(name);
  }

  /** The nodes of this graph that read the value, themselves or in a subgraph. */
  consumers(name: string): readonly NodeProto[] {
    return (this.#indexed().consumers ??= consumersAmong(this.nodes)).get(name) ?? [];
  }

  isOutput(name: string): boolean {
    return this.#indexed().outputs.has(name);
  }

  /** This graph or the enclosing one in which the value is defined. */
  home(name: string): Graph | undefined {
    const { given, producers } = this.#indexed();
    return given.has(name) || producers.has(name) ? this : this.outer?.graph.home(name);
  }

  append(node: NodeProto): void {
    this.proto.node.push(node);
    this.#index = undefined;
  }

  addWeight(tensor: TensorProto): void {
    this.proto.initializer.push(tensor);
    this.#index?.given.add(tensor.name ?? '');
  }

  /** Puts each list in the place of its node. An empty list removes the node. */
  replace(replacements: ReadonlyMap<NodeProto, readonly NodeProto[]>): void {
    this.proto.node = this.proto.node.flatMap((node) => replacements.get(node) ?? node);
    this.#index = undefined;
  }

  /** Call after changing inputs, outputs, initializers or subgraphs in the proto. */
  reindex(): void {
    this.#index = undefined;
  }

  /** Moves nodes so that each follows those it depends on, and otherwise keeps their order. */
  sort(): void {
    const sorted = new Set<NodeProto>();
    const open = new Set<NodeProto>();
    const stack = this.nodes.toReversed();
    while (stack.length) {
      const node = stack.at(-1)!;
      const waiting = (sorted.has(node) ? [] : namesRead(node)).flatMap((name) => {
        const producer = this.producer(name);
        return producer && !sorted.has(producer) ? [producer] : [];
      });
      if (!waiting.length) sorted.add(stack.pop()!);
      else if (open.has(node)) throw new InputError(`the graph has a cycle through node "${nodeLabel(node)}"`);
      else for (const producer of waiting.reverse()) stack.push(producer);
      open.add(node);
    }
    this.proto.node = [...sorted];
  }

  #indexed(): Index {
    if (this.#index) return this.#index;
    const producers = new Map<string, NodeProto>();
    for (const node of this.nodes) for (const name of node.output) if (name) producers.set(name, node);
    const outputs = new Set(this.proto.output.map((output) => output.name));
    return (this.#index = { given: new Set(givenNames(this.proto)), outputs, producers });
  }
}

function consumersAmong(nodes: readonly NodeProto[]): Map<string, NodeProto[]> {
  const consumers = new Map<string, NodeProto[]>();
  for (const node of nodes) {
    for (const name of new Set(namesRead(node))) {
      if (!consumers.has(name)) consumers.set(name, []);
      consumers.get(name)!.push(node);
    }
  }
  return consumers;
}

/** Nodes need not have names. */
export const nodeLabel = (node: NodeProto): string => node.name || node.output.find(Boolean) || node.opType;
