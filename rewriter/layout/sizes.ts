import type { Builder } from '../../builder/builder.js';
import { isInteger } from '../../builder/onnx/element-type.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { equal, factorsOf, type Sym, symbol, symbolsOf, termsOf } from '../../builder/shapes/symbolic.js';
import type { Value } from '../../builder/value.js';

export interface SizeSearch {
  /** The search goes from these values towards the graph's inputs, and takes the nearest source. */
  near: readonly string[];
  /** Whether a value may be read for its shape, or for its elements. */
  usable(name: string, what: 'shape' | 'elements'): boolean;
  /** Symbols that need no search. */
  given?: ReadonlyMap<string, () => Value>;
}

/** Finds how to compute a symbolic size at run time, as a one-element int64 vector. */
export function findSize(inference: Inference, size: Sym, search: SizeSearch): ((b: Builder) => Value) | undefined {
  if (![...termsOf(size).values()].every(Number.isSafeInteger)) return undefined;
  const sources = new Map<string, (b: Builder) => Value>(search.given);
  const missing = (): string[] => symbolsOf(size).filter((name) => !sources.has(name));
  const queue = new Set(search.near);
  for (const name of queue) {
    if (!missing().length) break;
    const whole = sourceIn(inference, name, size, search);
    if (whole) return whole;
    for (const wanted of missing()) {
      const source = sourceIn(inference, name, symbol(wanted), search);
      if (source) sources.set(wanted, source);
    }
    for (const input of inference.producer(name)?.input ?? []) queue.add(input);
  }
  if (missing().length) return undefined;

  return (b) => {
    const products = [...termsOf(size)].map(([key, coefficient]) => {
      const parts = factorsOf(key).map((name) => sources.get(name)!(b));
      if (coefficient !== 1 || !parts.length) parts.push(b.ints([coefficient]));
      return parts.reduce((x, y) => x.mul(y));
    });
    return products.length ? products.reduce((x, y) => x.add(y)) : b.ints([0]);
  };
}

function sourceIn(
  inference: Inference,
  name: string,
  size: Sym,
  search: SizeSearch,
): ((b: Builder) => Value) | undefined {
  const { type = 'float32', dims = [], data = [] } = inference.facts(name);
  const element = isInteger(type) ? data.findIndex((other) => equal(other, size)) : -1;
  if (element >= 0 && search.usable(name, 'elements')) {
    return (b) => {
      const vector = b.value(name, type).cast('int64').reshape([-1]);
      return data.length === 1 ? vector : vector.gather(b.ints([element]));
    };
  }
  const axis = dims.findIndex((other) => equal(other, size));
  return axis >= 0 && search.usable(name, 'shape') ? (b) => b.value(name, type).dim(axis) : undefined;
}
