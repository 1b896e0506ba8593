import { emptyGraph, Graph } from './graph/graph.js';
import { cloneMessage, decodeModel, encodeModel } from './onnx/codec.js';
import { type ExternalData, externalRange, isExternal } from './onnx/external-data.js';
import { allNodes, domainOf, type ModelProto, subgraphsOf, type TensorProto, toNumber } from './onnx/proto.js';
import { decodeTensor, type Tensor } from './onnx/tensor.js';

/** An ONNX model. Fields that attnpack does not know are kept and written back. */
export class Model {
  /** @internal */
  readonly graph: Graph;
  #names?: Set<string>;
  readonly #counters = new Map<string, number>();

  /** @internal */
  constructor(
    /** @internal */
    readonly proto: ModelProto,
    /** @internal */
    readonly externalData?: ExternalData,
  ) {
    this.graph = new Graph(proto.graph, this);
  }

  /** @internal */
  static create(opset = 17): Model {
    const opsetImport = [{ domain: '', version: opset }];
    const irVersion = opset > 22 ? 11 : 10;
    return new Model({ irVersion, producerName: 'attnpack', opsetImport, graph: emptyGraph('main'), functions: [] });
  }

  /** Weights in other files stay there: `loadModel` reads a model with them. */
  static decode(bytes: Uint8Array): Model;
  /** @internal */
  static decode(bytes: Uint8Array, externalData: ExternalData): Model;
  static decode(bytes: Uint8Array, externalData?: ExternalData): Model {
    return new Model(decodeModel(bytes), externalData);
  }

  encode(): Uint8Array {
    return encodeModel(this.proto);
  }

  /** Cheap: the copy shares the weights. @internal */
  clone(): Model {
    return new Model(cloneMessage(this.proto), this.externalData);
  }

  /** @internal */
  get irVersion(): number {
    return toNumber(this.proto.irVersion);
  }

  /** The version of the standard operators, or 0 if the model uses none. */
  get opset(): number {
    return toNumber(this.proto.opsetImport.find((entry) => domainOf(entry) === '')?.version);
  }

  /** Leaves a domain that is already imported as it is. @internal */
  importDomain(domain: string, version: number): void {
    if (this.proto.opsetImport.some((entry) => domainOf(entry) === domain)) return;
    this.proto.opsetImport = [...this.proto.opsetImport, { domain, version }];
  }

  /** Undefined if the elements are not plain numbers, or lie in external data that is not at hand. @internal */
  readTensor(tensor: TensorProto): Tensor | undefined {
    if (!isExternal(tensor)) return decodeTensor(tensor);
    return this.externalData && decodeTensor(tensor, this.externalData.read(externalRange(tensor)));
  }

  /** A name that no value or node has, in any graph of the model. @internal */
  freshName(hint: string): string {
    const names = this.#usedNames();
    let count = this.#counters.get(hint) ?? 0;
    while (names.has(`${hint}_${count}`)) count++;
    this.#counters.set(hint, count + 1);
    return this.reserveName(`${hint}_${count}`);
  }

  /** @internal */
  reserveName(name: string): string {
    this.#usedNames().add(name);
    return name;
  }

  #usedNames(): Set<string> {
    if (this.#names) return this.#names;
    const nodes = [...allNodes(this.proto.graph.node)];
    const graphs = [this.proto.graph, ...nodes.flatMap(subgraphsOf)];
    const declared = graphs.flatMap((graph) => [...graph.input, ...graph.initializer, ...graph.valueInfo]);
    return (this.#names = new Set([
      ...declared.map((value) => value.name ?? ''),
      ...nodes.flatMap((node) => [node.name ?? '', ...node.input, ...node.output]),
    ]));
  }
}
