// Attention by its definition, on arrays of rows.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, SharedValues } from '../../core/definition.js';

export type Row = number[];

export const count = (n: number): number[] => Array.from({ length: n }, (_, index) => index);
export const sum = (xs: readonly number[]): number => xs.reduce((a, b) => a + b, 0);
export const largest = (xs: readonly number[]): number => xs.reduce((a, b) => Math.max(a, b), -Infinity);
export const dot = (a: Row, b: Row): number => a.reduce((total, x, index) => total + x * b[index], 0);
export const minus = (a: Row, b: Row): Row => a.map((x, index) => x - b[index]);
export const norm = (a: Row): number => Math.sqrt(dot(a, a));

/** The items in runs of `size`. The last may be shorter. */
export const chunks = <T>(items: readonly T[], size: number): T[][] =>
  count(Math.ceil(items.length / size)).map((index) => items.slice(index * size, (index + 1) * size));

/** ln Σ exp */
export function logSum(logits: Row): number {
  const top = largest(logits);
  return top === -Infinity ? top : top + Math.log(sum(logits.map((logit) => Math.exp(logit - top))));
}

export function softmax(logits: Row): Row {
  const top = largest(logits);
  const terms = logits.map((logit) => Math.exp(logit - top));
  const total = sum(terms);
  return terms.map((term) => term / total);
}

export function weightedMean(rows: readonly Row[], weights: readonly number[] = rows.map(() => 1)): Row {
  const total = sum(weights);
  return rows[0].map((_, channel) => sum(rows.map((row, index) => weights[index] * row[channel])) / total);
}

/** Reads an element, with broadcasting. */
export function at({ dims, data }: Tensor, ...index: number[]): number {
  const own = index.slice(index.length - dims.length);
  return data[dims.reduce((flat, size, axis) => flat * size + (size === 1 ? 0 : own[axis]), 0)];
}

/** The rows of the matrix at `outer` in a stack of them, or else of the first. */
export function matrixRows(x: Tensor, ...outer: number[]): Row[] {
  const [rows, columns] = x.dims.slice(-2);
  const plane = x.dims.slice(0, -2).map((_, axis) => outer[axis] ?? 0);
  return count(rows).map((row) => count(columns).map((column) => at(x, ...plane, row, column)));
}

/** The inputs of one call, a batch entry and a query head at a time. */
export class Problem<Values extends Partial<SharedValues> = SharedValues> {
  readonly batch: number;
  readonly heads: number;
  readonly queries: number;
  readonly keys: number;
  readonly scale: number;

  constructor(
    readonly inputs: Inputs<Tensor>,
    readonly attributes: Values,
  ) {
    const { Q, K, V, bias, mask } = inputs;
    this.batch = [Q, K, V, bias, mask].map((x) => x?.dims.at(-4) ?? 1).find((size) => size !== 1) ?? 1;
    [, this.heads, this.queries] = Q.dims;
    this.keys = K.dims[2];
    this.scale = attributes.scale || 1 / Math.sqrt(Q.dims[3]);
  }

  /** The head of an input that query head `h` reads. */
  headOf(name: string, h: number): number {
    return Math.floor((h * this.inputs[name]!.dims[1]) / this.heads);
  }

  /** The query heads that share a key head with `h`. */
  siblings(h: number): number[] {
    return count(this.heads).filter((other) => this.headOf('K', other) === this.headOf('K', h));
  }

  rows(name: string, b: number, h: number): Row[] {
    return matrixRows(this.inputs[name]!, b, this.headOf(name, h));
  }

  /** The keys that `mask` allows, if it is key padding. */
  unmaskedKeys(b: number): number[] {
    const { mask } = this.inputs;
    return count(this.keys).filter((j) => !mask || at(mask, b, 0, 0, j));
  }

  score(query: Row, key: Row): number {
    return this.capped(this.scale * dot(query, key));
  }

  capped(product: number): number {
    const cap = this.attributes.softcap;
    return cap ? cap * Math.tanh(product / cap) : product;
  }

  /** The position of a query among the keys. */
  position(b: number, i: number): number {
    const { offset } = this.inputs;
    return i + (offset ? offset.data[offset.data.length > 1 ? b : 0] : this.keys - this.queries);
  }

  allows(b: number, h: number, i: number, j: number): boolean {
    const { causal, left_window: left = -1, right_window: right = -1 } = this.attributes;
    const ahead = j - this.position(b, i);
    if ((causal && ahead > 0) || (left >= 0 && ahead < -left) || (right >= 0 && ahead > right)) return false;
    return !this.inputs.mask || at(this.inputs.mask, b, h, i, j) !== 0;
  }

  /** Masks work by float32 rounding, in which a huge negative number swallows the score. */
  logit(score: number, b: number, h: number, i: number, j: number): number {
    const { mask_value = -Infinity, mask_mode } = this.attributes;
    const bias = this.inputs.bias ? at(this.inputs.bias, b, h, i, j) : 0;
    if (this.allows(b, h, i, j)) return bias ? Math.fround(score + bias) : score;
    if (mask_mode === 'override') return mask_value;
    return Math.fround(Math.fround(mask_mode === 'add' ? score + mask_value : mask_value) + bias);
  }

  /** The mean of the values under the softmax of the logits. */
  mix(logits: readonly number[], values: readonly Row[]): Row {
    const top = largest(logits);
    if (top === -Infinity) {
      const filler = this.attributes.empty_rows === 'nan' && this.keys ? NaN : 0;
      return count(this.inputs.V.dims[3]).map(() => filler);
    }
    return weightedMean(
      values,
      logits.map((logit) => Math.exp(logit - top)),
    );
  }

  /** A row for each query. */
  logits(b: number, h: number): Row[] {
    const keys = this.rows('K', b, h);
    return this.rows('Q', b, h).map((query, i) => keys.map((key, j) => this.logit(this.score(query, key), b, h, i, j)));
  }

  exact(b: number, h: number): Row[] {
    const values = this.rows('V', b, h);
    return this.logits(b, h).map((logits) => this.mix(logits, values));
  }

  output(head: (b: number, h: number) => Row[]): Tensor {
    const data = count(this.batch).flatMap((b) => count(this.heads).flatMap((h) => head(b, h).flat()));
    return { type: 'float64', dims: [this.batch, this.heads, this.queries, this.inputs.V.dims[3]], data };
  }
}
