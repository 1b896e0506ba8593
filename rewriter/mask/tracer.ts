import { findAttribute, numberAttribute } from '../../builder/onnx/attributes.js';
import { type ElementType, isInteger } from '../../builder/onnx/element-type.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import { decodeTensor } from '../../builder/onnx/tensor.js';
import { allStatic, axisOf } from '../../builder/shapes/facts.js';
import { canFold } from '../../builder/shapes/fold.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { add, equal, multiply, sign, subtract, type Sym, symbol } from '../../builder/shapes/symbolic.js';
import { horizons } from '../../common/limits.js';
import { type Axes, idsOf, type Role, roleOf } from '../layout/axes.js';
import { refuse } from '../refusal.js';
import { type Formula, formulaOf } from './constants.js';
import { broadcastIndex, fixedAt, type Index, indexOver, positionOf, sourceIndex } from './coordinates.js';
import { constantOf, given, isIndexArithmetic, type Load, load, number, type Term, tryApply, where } from './term.js';

/** Every layer reads the same stored mask, and it may be large. */
const formulas = new WeakMap<Inference, Map<string, Formula | undefined>>();

/** Follows the nodes that build a mask or bias, to say what one of its elements is. */
export class Tracer {
  /** Integers that depend on the batch entry alone, such as the lengths of caches. They act as symbols. */
  readonly perEntry = new Map<string, Load>();
  #steps = 0;

  constructor(
    readonly inference: Inference,
    readonly queries: Sym,
    readonly keys: Sym,
  ) {}

  /** The element of a value that is broadcast to these axes, taken as it is. */
  opaque(name: string, axes: Axes): Term {
    const known = this.inference.scalar(name);
    if (known !== undefined) return number(known);
    // A tensor of unknown rank may vary along any axis.
    const { dims } = this.inference.facts(name);
    if (!dims && this.inference.isLegacy) refuse('the shape of a mask or bias is unknown');
    const index = dims ? broadcastIndex(indexOver(axes), dims) : indexOver(axes);
    return this.#load(name, index) ?? refuse('the type of a mask or bias is unknown');
  }

  /** The same, as simple as the graph shows it to be. */
  traced(name: string, axes: Axes): Term {
    this.#steps = 0;
    const term = this.#operand(name, indexOver(axes));
    return term && !isIndexArithmetic(term) ? term : this.opaque(name, axes);
  }

  #operand(name: string, index: Index): Term | undefined {
    const { dims } = this.inference.facts(name);
    return dims && this.#element(name, broadcastIndex(index, dims));
  }

  #element(name: string, index: Index): Term | undefined {
    const { type, dims, data } = this.inference.facts(name);
    if (!type || dims?.length !== index.length) return undefined;
    if (data?.length === 1) return number(data[0]);
    const node = this.inference.producer(name);
    const mayStretch = this.#mayStretchOverKeys(index, dims) || this.#mayStretchOverQueries(node, index, dims);
    const traceable = this.#steps++ < horizons.maskSteps && !mayStretch;
    const term = traceable ? (this.#constant(name, index) ?? (node && this.#computed(node, index, type))) : undefined;
    if (term) return term;

    const leaf = this.#load(name, index);
    if (!leaf || !isInteger(type) || leaf.axes.flat().some((factor) => roleOf(factor) !== 'b')) return leaf;
    const id = `?entry${[...this.perEntry.values(), leaf].findIndex((other) => other.name === name)}`;
    this.perEntry.set(id, leaf);
    return number(symbol(id));
  }

  /**
   * A queries × queries mask on scores with a cache runs only for one query, where it is broadcast and masks
   * nothing. Reading it as causal would hide the cache.
   */
  #mayStretchOverKeys(index: Index, dims: readonly Sym[]): boolean {
    const { inference, queries, keys } = this;
    return index.some(({ factors, shift }, axis) => {
      if (idsOf(factors) !== 'j' || shift !== 0 || typeof dims[axis] === 'number') return false;
      return equal(dims[axis], queries)
        ? !equal(queries, keys)
        : inference.same(dims[axis], queries) && !inference.same(queries, keys);
    });
  }

  /** Positions that are counted along another input's axis are all 0 if that axis is 1 and broadcast. */
  #mayStretchOverQueries(node: NodeProto | undefined, index: Index, dims: readonly Sym[]): boolean {
    const { inference, queries } = this;
    const isNamed = (size: Sym): boolean => inference.symbols.isNamed(size);
    const rows = dims.filter((_, axis) => idsOf(index[axis].factors) === 'i' && !index[axis].cropped);
    const counts = !!node && ['Range', 'Trilu'].includes(opName(node));
    return counts && isNamed(queries) && rows.some((size) => isNamed(size) && !inference.same(size, queries));
  }

  #load(name: string, index: Index): (Term & Load) | undefined {
    const { type } = this.inference.facts(name);
    const cropped = index.filter((coordinate) => coordinate.cropped).map(({ factors }) => idsOf(factors));
    if (!type || index.some(({ shift }) => shift !== 0) || cropped.some((id) => id !== 'i' && id !== 'j'))
      return undefined;
    const axes = index.map(({ factors }) => factors);
    return load(name, type, axes, cropped as Role[]);
  }

  #constant(name: string, index: Index): Term | undefined {
    const { type, dims, data } = this.inference.facts(name);
    if (!allStatic(dims) || !(data ? allStatic(data) : this.inference.isStored(name))) return undefined;
    if (!formulas.has(this.inference)) formulas.set(this.inference, new Map());
    const known = formulas.get(this.inference)!;
    if (!known.has(name)) {
      const elements = allStatic(data) ? data : this.inference.stored(name)?.data;
      const sizes = dims.filter((size) => size !== 1);
      known.set(name, elements && formulaOf(type!, sizes, elements));
    }
    return known.get(name)?.(index.filter((_, axis) => dims[axis] !== 1).map(positionOf));
  }

  #computed(node: NodeProto, index: Index, type: ElementType): Term | undefined {
    const op = opName(node);
    const input = (at: number): Sym | undefined => this.inference.facts(node.input[at]).data?.[0];
    if (canFold(op) || op === 'CastLike') {
      const args = (op === 'CastLike' ? [node.input[0]] : node.input).map((name) => this.#operand(name, index));
      return args.every((arg) => !!arg) ? tryApply(op === 'CastLike' ? 'Cast' : op, args, type) : undefined;
    }
    if (op === 'ConstantOfShape') {
      const value = findAttribute(node, 'value')?.t;
      const element = value ? decodeTensor(value)?.data[0] : 0;
      return element === undefined ? undefined : number(element);
    }
    if (op === 'Range') {
      const [start, step] = [input(0), input(2)];
      return start === undefined || step === undefined
        ? undefined
        : number(add(start, multiply(step, positionOf(index[0]))));
    }
    if (op === 'Trilu') return this.#triangle(node, index, type, node.input[1] ? input(1) : 0);
    if (op === 'Concat') return this.#concatenated(node, index);
    if (op === 'ScatterND') return this.#overwritten(node, index);
    const source = sourceIndex(this.inference, node, index);
    return source && this.#element(node.input[0], source);
  }

  #triangle(node: NodeProto, index: Index, type: ElementType, edge: Sym | undefined): Term | undefined {
    if (index.length < 2) return undefined;
    const [row, column] = index.slice(-2).map(positionOf);
    const comparison = numberAttribute(node, 'upper') === 0 ? 'LessOrEqual' : 'GreaterOrEqual';
    const kept =
      edge === undefined ? undefined : tryApply(comparison, [number(subtract(column, row)), number(edge)], 'bool');
    const source = kept && this.#element(node.input[0], index);
    return source && !isIndexArithmetic(source) ? where(kept, source, number(0), type) : undefined;
  }

  #concatenated(node: NodeProto, index: Index): Term | undefined {
    const axis = axisOf(node, index.length);
    if (axis === undefined || node.input.length > horizons.walk) return undefined;
    const { factors, shift } = index[axis];
    const lengths = node.input.map((name) => this.inference.facts(name).dims?.[axis] ?? NaN);
    const starts = lengths.map((_, at) => add(...lengths.slice(0, at)));
    const part = (at: number): Term | undefined =>
      this.#operand(node.input[at], index.with(axis, { ...index[axis], shift: subtract(shift, starts[at]) }));
    if (lengths.length === 1) return part(0);
    if (!factors.length && allStatic([shift, ...lengths])) return part(starts.findLastIndex((start) => start <= shift));
    if (idsOf(factors) !== 'j' || lengths.length !== 2) return undefined;

    // Columns for the cache, put before a triangle: its formula holds for them too if it gives the same there.
    const [cache, fresh] = [part(0), part(1)];
    if (!cache || !fresh || constantOf(cache) === undefined || isIndexArithmetic(fresh)) return undefined;
    const farthest = subtract(subtract(lengths[0], shift), 1);
    const onCache = given(fresh, (threshold) => (sign(subtract(threshold, farthest)) ? false : undefined));
    return onCache.key === cache.key ? fresh : undefined;
  }

  /** `mask[..., :n] = update` is exported as a scatter of each element to its own place. */
  #overwritten(node: NodeProto, index: Index): Term | undefined {
    const [target, indices, update] = node.input.map((name) => this.inference.facts(name).dims);
    const coversAll =
      update?.length === index.length && update.every((size, axis) => this.inference.same(size, target?.[axis] ?? NaN));
    if (findAttribute(node, 'reduction') || !coversAll || indices?.at(-1) !== index.length) return undefined;
    const inPlace = index.every((coordinate, axis) => {
      const destination = this.#element(node.input[1], [...index, fixedAt(axis)]);
      return destination?.key === number(positionOf(coordinate)).key;
    });
    return inPlace ? this.#element(node.input[2], index) : undefined;
  }
}
