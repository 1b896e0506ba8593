// A tensor's fingerprint is a hash of all that decides its value: its node, and the fingerprints of the node's inputs.
// Tensors with one fingerprint are equal, whatever their names and whichever model they are in.
import { createHash } from 'node:crypto';
import type { Graph } from '../../builder/graph/graph.js';
import type { Model } from '../../builder/model.js';
import { encodeFunction } from '../../builder/onnx/codec.js';
import { externalRange, isExternal } from '../../builder/onnx/external-data.js';
import { type AttributeProto, type NodeProto, opName, type TensorProto } from '../../builder/onnx/proto.js';
import { tensorDims } from '../../builder/onnx/tensor.js';

function hash(description: unknown, bytes?: Uint8Array): string {
  const state = createHash('sha256').update(JSON.stringify(description));
  return (bytes ? state.update(bytes) : state).digest('base64');
}

/** The codec has no entry for an attribute alone. */
const encodeAttribute = (attribute: AttributeProto): Uint8Array =>
  encodeFunction({
    name: '',
    input: [],
    output: [],
    attribute: [],
    node: [],
    opsetImport: [],
    attributeProto: [attribute],
  });

/** Undefined for a tensor that lists its elements. */
export function rawBytes(model: Model, tensor: TensorProto): Uint8Array | undefined {
  if (isExternal(tensor)) return model.externalData!.read(externalRange(tensor));
  return tensor.rawData?.length ? tensor.rawData : undefined;
}

function ofTensor(model: Model, tensor: TensorProto): string {
  const bytes = rawBytes(model, tensor) ?? encodeAttribute({ name: '', t: tensor });
  return hash([tensor.dataType, tensorDims(tensor)], bytes);
}

/** The fingerprints of one graph's tensors. Look-ups go on into the graphs around it. */
export class Fingerprints {
  readonly inner = new Map<Graph, Fingerprints>();
  readonly #byName = new Map<string, string>();
  readonly #names = new Map<string, string>();
  readonly #depth: number;

  /** Starts with the graph's inputs and weights. */
  constructor(
    readonly graph: Graph,
    readonly outer?: Fingerprints,
  ) {
    this.#depth = outer ? outer.#depth + 1 : 0;
    const { input, initializer, sparseInitializer = [] } = graph.proto;
    const weights = new Set(initializer.map(({ name }) => name));
    // A model's inputs are fed by name, and a subgraph's by position.
    input.forEach(({ name }, at) => weights.has(name) || this.set(name, hash([this.#depth, outer ? at : name])));
    for (const tensor of initializer) this.set(tensor.name ?? '', ofTensor(graph.model, tensor));
    for (const { values, indices } of sparseInitializer) {
      this.set(values?.name ?? '', hash([values, indices].map((part) => part && ofTensor(graph.model, part))));
    }
  }

  /** Of a whole sorted graph. */
  static of(graph: Graph, outer?: Fingerprints): Fingerprints {
    const prints = new Fingerprints(graph, outer);
    for (const node of graph.nodes) prints.add(node);
    return prints;
  }

  get(name: string): string | undefined {
    return this.#byName.get(name) ?? this.outer?.get(name);
  }

  /** The first tensor that has this fingerprint. */
  find(print: string | undefined): string | undefined {
    return print && (this.#names.get(print) ?? this.outer?.find(print));
  }

  set(name: string, print: string): void {
    this.#byName.set(name, print);
    if (!this.#names.has(print)) this.#names.set(print, name);
  }

  add(node: NodeProto): void {
    const stored = opName(node) === 'Constant' && node.attribute[0]?.t;
    if (stored) return this.set(node.output[0], ofTensor(this.graph.model, stored));

    const subgraphs = this.graph.subgraphs(node).map((graph) => {
      const prints = Fingerprints.of(graph, this);
      this.inner.set(graph, prints);
      return graph.proto.output.map(({ name }) => prints.get(name));
    });
    const attributes = node.attribute.map((attribute) => {
      if (attribute.g || attribute.graphs?.length) return attribute.name;
      if (attribute.t) return [attribute.name, ofTensor(this.graph.model, attribute.t)];
      return hash(attribute.name, encodeAttribute(attribute));
    });
    const inputs = node.input.map((name) => this.get(name) ?? name);
    const whole = hash([opName(node), node.overload || '', attributes, subgraphs, inputs, node.output.map(Boolean)]);
    node.output.forEach((name, at) => name && this.set(name, `${whole}${at}`));
  }
}
