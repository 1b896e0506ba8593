import { InputError } from '../../common/errors.js';
import { checkLimit, horizons } from '../../common/limits.js';
import { type Graph, nodeLabel } from '../graph/graph.js';
import { findAttribute, intsAttribute } from '../onnx/attributes.js';
import { isInteger, typeOfCode } from '../onnx/element-type.js';
import {
  type GraphProto,
  type NodeProto,
  opName,
  type TensorProto,
  toNumber,
  type ValueInfoProto,
} from '../onnx/proto.js';
import { encodeTensor, product, type Tensor, tensorDims } from '../onnx/tensor.js';
import { computeRules } from './compute-rules.js';
import { contractionOps } from './contraction.js';
import { controlRules } from './control-rules.js';
import { Demands } from './demands.js';
import { elementwiseRules } from './elementwise-rules.js';
import { type Facts, isSmall, type Rule, type RuleContext, Symbols } from './facts.js';
import { leastOperands } from './fold.js';
import { layerRules } from './layer-rules.js';
import { movementRules } from './movement-rules.js';
import { sequenceRules } from './sequence-rules.js';
import { equal, type Sym } from './symbolic.js';
import { windowRules } from './window-rules.js';

const standardRules = {
  ...elementwiseRules,
  ...movementRules,
  ...computeRules,
  ...windowRules,
  ...layerRules,
  ...sequenceRules,
  ...controlRules,
};

/**
 * The types, symbolic shapes and folded constants of a graph's values. Feed it the nodes in order with `infer`.
 * Look-ups go on into the enclosing graphs.
 *
 * Sizes come from the model's inputs and weights alone. ORT does not enforce those in `value_info` or on outputs, and
 * they are often left over from before an axis was made dynamic.
 */
export class Inference {
  /** Whether this is a `LegacyInference`. */
  readonly isLegacy: boolean = false;
  readonly symbols: Symbols;
  /** The inference of each subgraph of the model. */
  readonly inner: Map<GraphProto, Inference>;
  readonly #facts = new Map<string, Facts>();
  readonly #producers = new Map<string, NodeProto>();
  readonly #constants = new Map<string, TensorProto>();
  readonly #defaults = new Set<string>();
  protected readonly declared: Map<string, ValueInfoProto>;
  readonly #demands: Demands;

  constructor(
    readonly graph: Graph,
    readonly outer?: Inference,
    readonly moreRules: Record<string, Rule> = outer?.moreRules ?? {},
  ) {
    this.symbols = outer?.symbols ?? new Symbols();
    this.inner = (outer?.inner ?? new Map()).set(graph.proto, this);
    const { input, output, initializer, sparseInitializer = [], valueInfo } = graph.proto;
    this.declared = new Map([...valueInfo, ...output].map((info) => [info.name, info]));
    this.#demands = new Demands(graph, (name) => this.#peek(name));
    for (const tensor of initializer) this.#addConstant(tensor.name ?? '', tensor);
    for (const { values } of sparseInitializer) this.#record(values?.name ?? '', {});
    for (const info of input) {
      // From IR 4 on, an initializer that is also an input is only a default.
      if (graph.model.irVersion < 4 && this.#constants.has(info.name)) continue;
      if (this.#constants.delete(info.name)) this.#defaults.add(info.name);
      this.#record(info.name, this.#ofInput(info));
    }
  }

  /** Infers a whole graph, with its subgraphs. */
  static of(graph: Graph, outer?: Inference): Inference {
    const inference = new Inference(graph, outer);
    graph.sort();
    for (const node of graph.nodes) {
      for (const inner of graph.subgraphs(node)) Inference.of(inner, inference);
      inference.infer(node);
    }
    return inference;
  }

  facts(name: string): Facts {
    return this.#facts.get(name) ?? this.outer?.facts(name) ?? {};
  }

  producer(name: string): NodeProto | undefined {
    return this.#facts.has(name) ? this.#producers.get(name) : this.outer?.producer(name);
  }

  /** Whether the value is stored in the model. */
  isStored(name: string): boolean {
    return this.#facts.has(name) ? this.#constants.has(name) : !!this.outer?.isStored(name);
  }

  /** Whether the value is stored, be it only as a default or in another type. */
  isWeight(name: string, casts = 0): boolean {
    const node = casts < horizons.walk ? this.producer(name) : undefined;
    if (node && ['Cast', 'DequantizeLinear'].includes(opName(node))) return this.isWeight(node.input[0], casts + 1);
    return this.isStored(name) || this.#defaults.has(name) || !!this.outer?.isWeight(name, casts);
  }

  /** The elements of a stored value, read on each call. */
  stored(name: string): Tensor | undefined {
    if (!this.#facts.has(name)) return this.outer?.stored(name);
    const tensor = this.#constants.get(name);
    return tensor && product(tensorDims(tensor)) <= horizons.constantElements
      ? this.graph.model.readTensor(tensor)
      : undefined;
  }

  /** The number that a value holds, if it has one element and that is known. */
  scalar(name: string): number | undefined {
    const { data } = this.facts(name);
    return data?.length === 1 && typeof data[0] === 'number' ? data[0] : undefined;
  }

  /** What annotations say of the sizes that are not known, and 0 elsewhere. Check at run time any that is used. */
  claims(name: string): number[] {
    if (!this.#facts.has(name)) return this.outer?.claims(name) ?? [];
    const { dims = [] } = this.facts(name);
    const declared = this.declared.get(name)?.type?.tensorType?.shape?.dim;
    const own = (axis: number): number => (declared?.length === dims.length ? toNumber(declared[axis].dimValue) : 0);
    return dims.map((size, axis) =>
      typeof size === 'number' ? 0 : (this.symbols.claimFor(size) ?? Math.max(0, own(axis))),
    );
  }

  /** The name or number that a value's own annotation gives to an axis. Check at run time whatever rests on it. */
  declaredSize(name: string, axis: number): string | number | undefined {
    if (!this.#facts.has(name)) return this.outer?.declaredSize(name, axis);
    const dim = this.declared.get(name)?.type?.tensorType?.shape?.dim?.at(axis);
    return dim?.dimParam || toNumber(dim?.dimValue) || undefined;
  }

  /** Whether two sizes are equal, given that axes declared under one name are. */
  same(a: Sym, b: Sym): boolean {
    return equal(a, b) || equal(this.symbols.asDeclared(a), this.symbols.asDeclared(b));
  }

  context(node: NodeProto): RuleContext {
    const input = (index: number): Facts => (node.input[index] ? this.facts(node.input[index]) : {});
    const ints: RuleContext['ints'] = (attribute, index) =>
      intsAttribute(node, attribute) ?? (node.input[index] ? (input(index).data ?? null) : undefined);
    const results = (attribute: string): Facts[] => {
      const graph = findAttribute(node, attribute)?.g;
      return graph?.output.map(({ name }) => this.inner.get(graph)?.facts(name) ?? {}) ?? [];
    };
    const declaredRank = (name: string): number | undefined =>
      this.declared.get(name)?.type?.tensorType?.shape?.dim?.length;
    const highestRank = (): number | undefined => this.#demands.highestRank(node.output[0], declaredRank);
    return { node, symbols: this.symbols, input, results, highestRank, ints };
  }

  /** The node's subgraphs must have been inferred. */
  infer(node: NodeProto): void {
    this.#checkWiring(node);
    for (const name of node.output) this.#producers.set(name, node);
    const stored = opName(node) === 'Constant' ? constantOf(node) : undefined;
    if (stored && node.output.length === 1) return this.#addConstant(node.output[0], stored);

    const context = this.context(node);
    const rule = this.ruleFor(node);
    const results = [rule?.(context) ?? {}].flat();
    node.output.forEach((name, index) => {
      const result = results[index];
      const inferred = rule && result && !('type' in result) ? { ...result, type: context.input(0).type } : result;
      if (name) this.#record(name, this.completed(name, inferred));
    });
    if (contractionOps.includes(opName(node)) && !this.isLegacy) this.#shareType(node);
  }

  /** A product's operands have the type of its result, which may have been unknown when they were made. */
  #shareType(product: NodeProto): void {
    const { type } = this.facts(product.output[0]);
    for (const name of product.input) {
      const facts = this.#facts.get(name);
      if (type && facts && !facts.type) this.#facts.set(name, { ...facts, type });
    }
  }

  hasRule(node: NodeProto): boolean {
    return !!this.ruleFor(node);
  }

  protected ruleFor(node: NodeProto): Rule | undefined {
    // Numbered domains share their rules: `my.ops.7.Foo` has that of `my.ops.Foo`.
    const ruleName = opName(node).replace(/\.\d+\./, '.');
    return [standardRules, this.moreRules].find((rules) => Object.hasOwn(rules, ruleName))?.[ruleName];
  }

  /** Fills in the type and rank that no rule gave, from the value's readers or else from its annotation. */
  protected completed(name: string, facts: Facts = {}): Facts {
    if (facts.items || (facts.type && facts.dims)) return facts;
    const declared = this.declared.get(name)?.type?.tensorType;
    const type = facts.type ?? typeOfCode(declared?.elemType) ?? this.#demands.type(name);
    if (facts.dims) return { ...facts, type };

    const claims = declared?.shape?.dim?.map(({ dimValue }) => toNumber(dimValue));
    const rank = this.#demands.rank(name) ?? claims?.length;
    if (rank === undefined) return { ...facts, type };
    checkLimit('rank', rank, `value "${name}"`);
    const sizes = claims?.length === rank ? claims : Array<number>(rank).fill(0);
    return { ...facts, type, dims: sizes.map((size) => this.symbols.claimed(size)) };
  }

  /** The facts of a value, also if it is a constant whose node has not been inferred yet. */
  #peek(name: string): Facts {
    const node = this.#isDefined(name) ? undefined : this.graph.producer(name);
    const tensor = node && opName(node) === 'Constant' ? constantOf(node) : undefined;
    return tensor ? { type: typeOfCode(tensor.dataType), dims: tensorDims(tensor) } : this.facts(name);
  }

  #isDefined(name: string): boolean {
    return this.#facts.has(name) || (!!this.outer && this.outer.#isDefined(name));
  }

  /** Each value is made once and before it is read, so that no walk from a value to its producer goes round. */
  #checkWiring(node: NodeProto): void {
    const fail = (fault: string): never => {
      throw new InputError(`node "${nodeLabel(node)}" ${fault}, so the model is damaged; export it again`);
    };
    if (node.input.filter(Boolean).length < leastOperands(opName(node))) fail('lacks an input');
    for (const name of node.input) if (name && !this.#isDefined(name)) fail(`misses an input: nothing makes "${name}"`);
    for (const name of node.output) if (name && this.#isDefined(name)) fail(`makes "${name}" a second time`);
  }

  /** A size that is impossible, or too long a polynomial, becomes an unknown one. */
  #record(name: string, facts: Facts): void {
    if (!name) return;
    const { symbols } = this;
    checkLimit('rank', facts.dims?.length ?? 0, `value "${name}"`);
    const isCount = (size: Sym): boolean => Number.isSafeInteger(size) && (size as number) >= 0;
    const [type, dims] = [
      facts.type,
      facts.dims?.map((size) => (isCount(size) || symbols.admits(size) ? size : symbols.size())),
    ];
    const fits = isSmall(dims) && facts.data?.length === product(dims);
    // Unknown integers get symbols, so that a shape with one unknown size keeps the others.
    const unknowns = (): Sym[] | undefined =>
      isInteger(type) && isSmall(dims) ? Array.from({ length: product(dims) }, () => symbols.number()) : undefined;
    const element = (x: Sym): Sym => (typeof x === 'number' || symbols.admits(x) ? x : symbols.number());
    this.#facts.set(name, {
      type,
      dims,
      data: (fits ? facts.data : unknowns())?.map(element),
      ...(facts.items && { items: facts.items }),
    });
  }

  #addConstant(name: string, tensor: TensorProto): void {
    const dims = tensorDims(tensor);
    const small = isSmall(dims) ? this.graph.model.readTensor(tensor) : undefined;
    this.#constants.set(name, tensor);
    this.#record(name, { type: typeOfCode(tensor.dataType), dims, data: small && Array.from(small.data) });
  }

  /** ORT checks the sizes of the model's inputs, but not of a subgraph's: a loop's state may grow in each round. */
  #ofInput(info: ValueInfoProto): Facts {
    const tensor = info.type?.tensorType;
    const dims = tensor?.shape?.dim?.map(({ dimValue, dimParam }) => {
      const size = toNumber(dimValue);
      if (size <= 0) return this.symbols.size(dimParam);
      return this.outer ? this.symbols.claimed(size) : size;
    });
    return this.completed(info.name, { type: typeOfCode(tensor?.elemType), dims });
  }
}

function constantOf({ attribute: [value] }: NodeProto): TensorProto | undefined {
  const vector = (type: Tensor['type'], data: number[]): TensorProto =>
    encodeTensor({ type, dims: [data.length], data });
  switch (value?.name) {
    case 'value':
      return value.t ?? undefined;
    case 'value_float':
      return { ...vector('float32', [value.f ?? 0]), dims: [] };
    case 'value_floats':
      return vector('float32', value.floats ?? []);
    case 'value_int':
      return { ...vector('int64', [toNumber(value.i)]), dims: [] };
    case 'value_ints':
      return vector('int64', (value.ints ?? []).map(toNumber));
    default:
      return undefined;
  }
}
