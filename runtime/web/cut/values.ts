import { isRandom, valueInfo } from '../../../builder/builder.js';
import { givenNames, type Graph } from '../../../builder/graph/graph.js';
import { isInteger } from '../../../builder/onnx/element-type.js';
import { domainOf, type NodeProto, opName, subgraphsOf, type ValueInfoProto } from '../../../builder/onnx/proto.js';
import { product } from '../../../builder/onnx/tensor.js';
import { allStatic, isSmall } from '../../../builder/shapes/facts.js';
import { Inference } from '../../../builder/shapes/inference.js';
import { shapeRulesOf } from '../../../ops/core/shape-rules.js';
import { kernelOperators } from '../../../ops/kernels.js';

/** The types that onnxruntime-web can hold in a GPU buffer. */
const gpuTypes = ['float32', 'float16', 'int32', 'int64', 'uint32', 'uint8', 'bool'];

/** Below this many elements, a copy in each part costs little, and lets ORT fold and fuse the constant. */
const smallestSharedWeight = 4096;

/** The inference may give a sequence the type of its elements. */
const makesContainer = /^(SplitToSequence|Sequence(Construct|Empty|Insert|Erase|Map)|Optional)$/;

/** ORT keeps the inputs of these, and not their results. Exporters spell a tied weight with Identity. */
const neverFolded = ['Identity', 'DequantizeLinear'];

/** What a cut needs to know of the values of a graph. */
export class Values {
  /** The inputs that a run feeds. onnxruntime-web cannot feed one that has a default. */
  readonly feeds: Map<string, ValueInfoProto>;
  readonly #inference: Inference;
  readonly #constants: Set<string>;
  readonly #repeatable = new Set<NodeProto>();

  constructor(readonly graph: Graph) {
    this.#constants = new Set(givenNames({ ...graph.proto, input: [] }));
    this.feeds = new Map(graph.proto.input.flatMap((info) => (this.isConstant(info.name) ? [] : [[info.name, info]])));
    this.#inference = new Inference(graph, undefined, shapeRulesOf(kernelOperators));
    for (const node of graph.nodes) {
      for (const inner of graph.subgraphs(node)) Inference.of(inner, this.#inference);
      this.#inference.infer(node);
      this.#classify(node);
    }
  }

  /** Whether the value is stored, or ORT computes it once from what is stored. */
  isConstant(name: string): boolean {
    return this.#constants.has(name);
  }

  /**
   * Whether each part that needs the node runs it again. That holds for arithmetic on shapes and indices: ORT keeps it
   * on the CPU only if it sees it start at a Shape node, and otherwise runs it on the GPU and reads the result back.
   */
  isRepeatable(node: NodeProto): boolean {
    return this.#repeatable.has(node);
  }

  /** A repeatable node that neither measures a tensor nor passes a weight on. */
  isIndexArithmetic(node: NodeProto): boolean {
    const passesWeight = neverFolded.includes(node.opType) && !isSmall(this.#inference.facts(node.output[0]).dims);
    return this.isRepeatable(node) && opName(node) !== 'Shape' && !passesWeight;
  }

  /** Other types than floats are mostly read by nodes on the CPU, which would read a shared buffer back. */
  isWorthSharing(name: string): boolean {
    const { type, dims } = this.#inference.facts(name);
    return (type === 'float32' || type === 'float16') && allStatic(dims) && product(dims) >= smallestSharedWeight;
  }

  /** Whether the value can be declared as an input, and held in JavaScript. */
  canCross(name: string): boolean {
    const { type } = this.#inference.facts(name);
    const node = this.graph.producer(name);
    if (node && opName(node) === 'Identity' && !this.canCross(node.input[0])) return false;
    return !!type && type !== 'bfloat16' && !makesContainer.test(node?.opType ?? '');
  }

  /** A value of unknown type crosses only into a kernel, all of whose types fit. */
  fitsGpu(name: string): boolean {
    const { type } = this.#inference.facts(name);
    return !type || gpuTypes.includes(type);
  }

  isBoolean(name: string): boolean {
    return this.#inference.facts(name).type === 'bool';
  }

  /** The fixed sizes of a value, if its rank is known. */
  sizes(name: string): (number | undefined)[] | undefined {
    return this.#inference.facts(name).dims?.map((size) => (typeof size === 'number' ? size : undefined));
  }

  declare(name: string): ValueInfoProto {
    const { type } = this.#inference.facts(name);
    return this.feeds.get(name) ?? (type ? valueInfo(name, type, this.sizes(name)) : { name });
  }

  #classify(node: NodeProto): void {
    if (domainOf(node) || subgraphsOf(node).length || isRandom(node.opType)) return;
    const [inputs, outputs] = [node.input.filter(Boolean), node.output.filter(Boolean)];
    if (inputs.every((name) => this.isConstant(name)) && !neverFolded.includes(node.opType)) {
      for (const name of outputs) this.#constants.add(name);
      return;
    }
    const isIndex = (name: string): boolean => isInteger(this.#inference.facts(name).type);
    const isAtHand = (name: string): boolean =>
      this.isConstant(name) ||
      (this.feeds.has(name) ? isIndex(name) : this.#repeatable.has(this.graph.producer(name)!));
    const isCheap = (name: string): boolean =>
      isIndex(name) || isSmall(this.#inference.facts(name).dims) || neverFolded.includes(node.opType);
    if (opName(node) === 'Shape' || (inputs.every(isAtHand) && outputs.every(isCheap))) this.#repeatable.add(node);
  }
}
