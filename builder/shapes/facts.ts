import { budget, horizons } from '../../common/limits.js';
import { numberAttribute } from '../onnx/attributes.js';
import type { ElementType } from '../onnx/element-type.js';
import type { NodeProto } from '../onnx/proto.js';
import { product } from '../onnx/tensor.js';
import { equal, Polynomial, substitute, type Sym, symbol, symbolsOf } from './symbolic.js';

/** What is known of a value before the model runs. */
export interface Facts {
  type?: ElementType;
  dims?: readonly Sym[];
  /** The elements of a small tensor, such as a shape. */
  data?: readonly Sym[];
  /** Of a sequence, each of its tensors. */
  items?: readonly Facts[];
}

export const allStatic = (sizes: readonly Sym[] | undefined): sizes is readonly number[] =>
  !!sizes?.every((size) => typeof size === 'number');

export const isSmall = (dims: readonly Sym[] | undefined): dims is readonly number[] =>
  allStatic(dims) && product(dims) <= horizons.foldedElements;

/** The lengths of slices that may be clamped. */
const cuts = new WeakSet<Polynomial>();

/** Makes the symbols of one model. */
export class Symbols {
  #count = 0;
  readonly #derived = new Map<string, Sym>();
  readonly #derivedNames = new Set<string>();
  readonly #counted = new WeakSet<Polynomial>();
  readonly #spend = budget('modelTerms', 'the model');
  readonly #claims = new Map<string, number>();
  readonly #declaredNames = new Map<string, string>();

  /** Each axis of each input has a symbol of its own, as ORT does not hold axes of one name to one size. */
  size(declaredName?: string | null): Sym {
    const name = `n${this.#count++}`;
    if (declaredName) this.#declaredNames.set(name, declaredName);
    return symbol(name);
  }

  /** A size that an annotation gives as this number, which ORT does not enforce. */
  claimed(value: number): Sym {
    const size = this.size();
    if (value > 0) this.#claims.set(`${size}`, value);
    return size;
  }

  claimFor(size: Sym): number | undefined {
    return this.#claims.get(`${size}`);
  }

  number(): Sym {
    return symbol(`?${this.#count++}`);
  }

  /** One symbol for all results of the same computation, which polynomials cannot express. */
  derived(operation: string, operands: readonly Sym[], nonNegative = true): Sym {
    const key = `${operation}(${operands.join(',')})`;
    if (!this.#derived.has(key)) {
      this.#derived.set(key, nonNegative ? this.size() : this.number());
      this.#derivedNames.add(`${this.#derived.get(key)}`);
    }
    return this.#derived.get(key)!;
  }

  cut(operands: readonly Sym[]): Sym {
    const length = this.derived('slice', operands);
    cuts.add(length as Polynomial);
    return length;
  }

  /** Whether a size is one that the caller chooses, and not fixed or computed from others. */
  isGiven(x: Sym): boolean {
    const [name] = symbolsOf(x);
    return !!name && equal(x, symbol(name)) && !this.#derivedNames.has(`${x}`);
  }

  /** Whether a size is a dynamic axis that the model declares under a name. */
  isNamed(x: Sym): boolean {
    return this.isGiven(x) && this.#declaredNames.has(symbolsOf(x)[0]);
  }

  /** Counts a polynomial towards the model's limit, and says whether it is short enough to compute on. */
  admits(x: Sym | undefined): boolean {
    if (!(x instanceof Polynomial)) return false;
    if (!this.#counted.has(x)) this.#spend(x.terms.size);
    this.#counted.add(x);
    return `${x}`.length <= horizons.sizeText;
  }

  /** Merges the sizes that the model declares under one name. */
  asDeclared(x: Sym): Sym {
    return substitute(x, (name) => {
      const declared = this.#declaredNames.get(name);
      return declared === undefined ? undefined : this.derived(`declared ${declared}`, []);
    });
  }

  /** A size for people to read: a number, the declared names that it is made of, or `?`. */
  describe(x: Sym): number | string {
    if (typeof x === 'number') return x;
    if (!symbolsOf(x).every((name) => this.#declaredNames.has(name))) return '?';
    const terms = [...x.terms].map(([key, coefficient]) => {
      const names = key ? key.split('*').map((name) => this.#declaredNames.get(name)) : [];
      return [...(coefficient === 1 && key ? [] : [coefficient]), ...names].join('*');
    });
    return terms.join('+').replaceAll('+-', '-');
  }
}

export interface RuleContext {
  node: NodeProto;
  symbols: Symbols;
  /** Nothing is known of an absent input. */
  input(index: number): Facts;
  /** The outputs of the subgraph in this attribute. */
  results(attribute: string): Facts[];
  /** A rank that the node's first result cannot exceed, to judge by its readers. */
  highestRank(): number | undefined;
  /** Integers given as this attribute in older opsets and as this input in newer ones. Null if present but unknown. */
  ints(attribute: string, index: number): readonly Sym[] | undefined | null;
}

/** Gives the facts of a node's first output, or of each. The type defaults to that of the first input. */
export type Rule = (context: RuleContext) => Facts | Facts[] | undefined;

export function forOps(opTypes: string, rule: Rule): Record<string, Rule> {
  return Object.fromEntries(opTypes.split(/\s+/).map((opType) => [opType, rule]));
}

export const normalAxis = (axis: number, rank: number): number => (axis < 0 ? axis + rank : axis);

/** The `axis` attribute, counted from the front. Undefined if there is no such axis, as in a branch that never runs. */
export function axisOf(node: NodeProto, rank: number): number | undefined {
  const axis = normalAxis(numberAttribute(node, 'axis') ?? 0, rank);
  return Number.isInteger(axis) && axis >= 0 && axis < rank ? axis : undefined;
}

/** Where two dynamic sizes meet, they are taken to be equal. That of a slice, as in `table[:tokens]`, says least. */
export function broadcast(shapes: readonly (readonly Sym[] | undefined)[]): Sym[] | undefined {
  if (!shapes.every((dims) => dims !== undefined)) return undefined;
  const rank = Math.max(...shapes.map((dims) => dims.length));
  return Array.from({ length: rank }, (_, axis) => {
    const sizes = shapes.map((dims) => dims[axis - rank + dims.length] ?? 1).filter((size) => size !== 1);
    return (
      sizes.find((size) => typeof size === 'number') ??
      sizes.find((size) => !cuts.has(size as Polynomial)) ??
      sizes[0] ??
      1
    );
  });
}

/** Facts of a tensor, with its elements if it is small and `element` knows them all. */
export function tabulate(dims: readonly Sym[] | undefined, element: (index: number[]) => Sym | undefined): Facts {
  if (!isSmall(dims)) return { dims };
  const data = Array.from({ length: product(dims) }, (_, flat) =>
    element(dims.map((size, axis) => Math.floor(flat / product(dims.slice(axis + 1))) % size)),
  );
  return { dims, data: data.every((value) => value !== undefined) ? data : undefined };
}

/** Reads one element, with broadcasting. */
export function elementAt({ dims, data }: Facts, index: readonly number[]): Sym | undefined {
  if (!data || !allStatic(dims)) return undefined;
  const own = index.slice(index.length - dims.length);
  return data[dims.reduce((flat, size, axis) => flat * size + (size === 1 ? 0 : own[axis]), 0)];
}
