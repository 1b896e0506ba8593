// Finds all that a rewrite changed. It reads only the two graphs, so it shares no mistake with the matcher.
//
//   original   x → MatMul → q → MatMul → Softmax → MatMul → o → Add → y
//   rewritten  x → MatMul → q → FlashAttn ─────────────────→ o → Add → y
//
// Both `q` have one fingerprint. The FlashAttn is new, and the original also has a tensor named `o`, so `o` is a
// checkpoint. From there on the two `o` count as equal, which makes the Add unchanged. If every checkpoint holds,
// the models differ by nothing else. A name only says where to look: a wrong guess makes its checkpoint fail.
import { type Graph, namesRead } from '../../builder/graph/graph.js';
import type { Model } from '../../builder/model.js';
import { cloneMessage, encodeFunction } from '../../builder/onnx/codec.js';
import { isExternal } from '../../builder/onnx/external-data.js';
import {
  allNodes,
  domainOf,
  type FunctionProto,
  type NodeProto,
  opName,
  subgraphsOf,
  type TensorProto,
  toNumber,
  type ValueInfoProto,
} from '../../builder/onnx/proto.js';
import { InputError } from '../../common/errors.js';
import { isOurs } from '../../ops/core/format.js';
import { Fingerprints, rawBytes } from './fingerprints.js';

/** A tensor of the original that the rewritten model computes in another way. */
export interface Checkpoint {
  name: string;
  /** What holds the rewritten model's value, once the changes are added to the original. */
  rival: string;
  /** How many of our nodes in a row lead to it: 1 for a site, more for sites that have no checkpoints between them. */
  sites: number;
}

/** What the rewritten model has in one of the original's graphs, renamed so that it reads the original's tensors. */
export interface Changes {
  nodes: NodeProto[];
  weights: TensorProto[];
  declarations: ValueInfoProto[];
  checkpoints: Checkpoint[];
}

/** One entry for each of `original.graph.withSubgraphs()`. Both models must be `flattened`. */
export function findChanges(original: Model, rewritten: Model): Changes[] {
  requireSameMeanings(original, rewritten);
  const pairing = new Pairing(original, rewritten);
  const known = Fingerprints.of(original.graph);
  const own = pairing.pairNodes(known, rewritten.graph);
  for (const { name } of original.proto.graph.output) if (own.get(name)) pairing.pairOutput(known, own, name, name);
  return [...pairing.changes.values()];
}

export const functionKey = (body: FunctionProto): string =>
  JSON.stringify([body.domain, body.name, body.overload || '']);

/** Nodes that look alike must also do the same. */
function requireSameMeanings(original: Model, rewritten: Model): void {
  for (const entry of original.proto.opsetImport) {
    const other = rewritten.proto.opsetImport.find((candidate) => domainOf(candidate) === domainOf(entry));
    if (other && toNumber(other.version) !== toNumber(entry.version)) {
      throw new InputError(`the models have different opsets, ${entry.version} and ${other.version}`);
    }
  }
  const bodies = new Map(
    original.proto.functions.filter(isOurs).map((body) => [functionKey(body), encodeFunction(body)]),
  );
  for (const body of rewritten.proto.functions) {
    const other = bodies.get(functionKey(body));
    if (other && Buffer.compare(other, encodeFunction(body))) {
      throw new InputError(`the models have different functions named "${body.name}"`);
    }
  }
}

/** In its methods, `known` are the fingerprints of a graph of the original, and `own` those of its counterpart. */
class Pairing {
  readonly changes = new Map<Graph, Changes>();
  readonly #newNames = new Map<string, string>();
  /** For tensors since the last checkpoint, how many of our nodes in a row lead to them. */
  readonly #sitesBefore = new Map<string, number>();

  constructor(
    private readonly original: Model,
    private readonly rewritten: Model,
  ) {
    for (const graph of original.graph.withSubgraphs()) {
      this.changes.set(graph, { nodes: [], weights: [], declarations: [], checkpoints: [] });
    }
  }

  pairNodes(known: Fingerprints, graph: Graph, outer?: Fingerprints): Fingerprints {
    const own = new Fingerprints(graph, outer);
    const changes = this.changes.get(known.graph)!;
    const isNew = (name: string): boolean => !!name && !known.find(own.get(name));
    for (const tensor of graph.proto.initializer.filter(({ name }) => isNew(name ?? ''))) {
      changes.weights.push(Object.assign(this.#inlined(tensor), { name: this.#newName(tensor.name!) }));
    }
    for (const node of graph.nodes) {
      own.add(node);
      if (node.output.some(isNew) && !this.#pairBranches(known, own, node)) this.#addChanged(known, own, node);
    }
    for (const info of graph.proto.valueInfo) {
      if (this.#newNames.has(info.name)) changes.declarations.push({ type: info.type, name: this.#newName(info.name) });
    }
    return own;
  }

  /** An output may be another tensor than it was, though no node changed. */
  pairOutput(known: Fingerprints, own: Fingerprints, name: string, ownName: string): void {
    if (own.get(ownName) === known.get(name)) return;
    const rival = known.find(own.get(ownName)) ?? this.#newName(ownName);
    this.changes.get(known.graph)!.checkpoints.push({ name, rival, sites: this.#sitesBefore.get(ownName) ?? 0 });
  }

  /** Goes into an If that both models have. A Loop or Scan with a changed body is one changed node. */
  #pairBranches(known: Fingerprints, own: Fingerprints, node: NodeProto): boolean {
    const twin = opName(node) === 'If' ? known.graph.producer(node.output[0]) : undefined;
    if (!twin || opName(twin) !== 'If' || twin.output.length !== node.output.length) return false;
    if (known.get(twin.input[0]) !== own.get(node.input[0])) return false;

    for (const side of ['then_branch', 'else_branch']) {
      const branchOf = ({ graph }: Fingerprints, holder: NodeProto): Graph | undefined =>
        graph
          .subgraphs(holder)
          .find(({ proto }) => holder.attribute.some(({ name, g }) => name === side && g === proto));
      const knownBranch = known.inner.get(branchOf(known, twin)!)!;
      const ownBranch = this.pairNodes(knownBranch, branchOf(own, node)!, own);
      knownBranch.graph.proto.output.forEach(({ name }, at) =>
        this.pairOutput(knownBranch, ownBranch, name, ownBranch.graph.proto.output[at].name),
      );
    }
    node.output.forEach((name, at) => name && twin.output[at] && own.set(name, known.get(twin.output[at])!));
    return true;
  }

  #addChanged(known: Fingerprints, own: Fingerprints, node: NodeProto): void {
    const changes = this.changes.get(known.graph)!;
    changes.nodes.push(this.#renamed(node, (name) => name && (known.find(own.get(name)) ?? this.#newName(name))));

    const before = namesRead(node).reduce((most, name) => Math.max(most, this.#sitesBefore.get(name) ?? 0), 0);
    const sites = before + Number([...allNodes([node])].some(isOurs));
    for (const name of node.output.filter(Boolean)) {
      // A constant is judged by what it does, and each rewrite deals out the names under attnpack/ anew.
      const isShared = known.graph.producer(name) && opName(node) !== 'Constant' && !name.startsWith('attnpack/');
      this.#sitesBefore.set(name, isShared ? 0 : sites);
      if (!isShared) continue;
      // An output that nothing reads has no effect.
      const isRead = own.graph.isOutput(name) || own.graph.consumers(name).length > 0;
      if (isRead) changes.checkpoints.push({ name, rival: this.#newName(name), sites });
      own.set(name, known.get(name)!);
    }
  }

  #newName(name: string): string {
    if (!this.#newNames.has(name)) this.#newNames.set(name, this.original.freshName('attnpack/rival'));
    return this.#newNames.get(name)!;
  }

  #renamed(source: NodeProto, rename: (name: string) => string): NodeProto {
    const copy = cloneMessage(source);
    for (const node of allNodes([copy])) {
      node.name = this.original.freshName('attnpack/rival');
      node.input = node.input.map(rename);
      node.output = node.output.map(rename);
      for (const attribute of node.attribute) if (attribute.t) attribute.t = this.#inlined(attribute.t);
      for (const graph of subgraphsOf(node)) {
        graph.initializer = graph.initializer.map((tensor) => this.#inlined(tensor));
        for (const value of [...graph.input, ...graph.output, ...graph.valueInfo, ...graph.initializer]) {
          value.name = rename(value.name ?? '');
        }
      }
    }
    return copy;
  }

  /** A copy that holds its own bytes, as it will be loaded from the original's folder. */
  #inlined(tensor: TensorProto): TensorProto {
    const copy = cloneMessage(tensor);
    if (!isExternal(tensor)) return copy;
    return Object.assign(copy, { rawData: rawBytes(this.rewritten, tensor), dataLocation: 0, externalData: [] });
  }
}
