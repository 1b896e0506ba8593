import { checkLimit, horizons } from '../../common/limits.js';

/**
 * Arithmetic on sizes that are known only at run time. A symbol stands for an integer that is not negative, unless
 * its name begins with `?`: then it may be any number.
 */
export type Sym = number | Polynomial;

type Terms = ReadonlyMap<string, number>;

export class Polynomial {
  readonly #text: string;

  /** Each key is a product of symbols, sorted and joined by `*`; the constant term has the empty key. */
  constructor(readonly terms: Terms) {
    this.#text = [...terms.keys()]
      .sort()
      .map((key) => `${terms.get(key)}*${key}`)
      .join('+');
  }

  /** Equal polynomials, and only those, have equal text. */
  toString(): string {
    return this.#text;
  }
}

export const symbol = (name: string): Polynomial => new Polynomial(new Map([[name, 1]]));
export const termsOf = (x: Sym): Terms => (typeof x === 'number' ? new Map(x ? [['', x]] : []) : x.terms);
export const factorsOf = (key: string): string[] => (key ? key.split('*') : []);
export const symbolsOf = (x: Sym): string[] => [...new Set([...termsOf(x).keys()].flatMap(factorsOf))];
export const equal = (a: Sym | undefined, b: Sym | undefined): boolean => a !== undefined && `${a}` === `${b}`;

function collect(parts: Iterable<readonly [string, number]>): Sym {
  const terms = new Map<string, number>();
  for (const [key, coefficient] of parts) terms.set(key, (terms.get(key) ?? 0) + coefficient);
  for (const [key, coefficient] of terms) if (coefficient === 0) terms.delete(key);
  return [...terms.keys()].some(Boolean) ? new Polynomial(terms) : (terms.get('') ?? 0);
}

export function add(...parts: Sym[]): Sym {
  return collect(parts.flatMap((part) => [...termsOf(part)]));
}

export function multiply(...parts: Sym[]): Sym {
  return parts.reduce((a, b) => {
    if (typeof a === 'number' && typeof b === 'number') return a * b;
    checkLimit('sizeTerms', termsOf(a).size * termsOf(b).size, 'a size that the model computes');
    return collect(
      [...termsOf(a)].flatMap(([keyA, x]) =>
        [...termsOf(b)].map(([keyB, y]) => [[...factorsOf(keyA), ...factorsOf(keyB)].sort().join('*'), x * y] as const),
      ),
    );
  }, 1);
}

export const subtract = (a: Sym, b: Sym): Sym => add(a, multiply(b, -1));

/** The quotient, if it is a polynomial with integer coefficients. */
export function divideExactly(dividend: Sym, divisor: Sym): Sym | undefined {
  if (!divisor) return undefined;
  const [divisorKey, divisorCoefficient] = leadingTerm(divisor);
  let [quotient, rest]: Sym[] = [0, dividend];
  for (let steps = 0; rest !== 0; steps++) {
    if (steps === horizons.quotientTerms || Number.isNaN(rest)) return undefined;
    const [key, coefficient] = leadingTerm(rest);
    const factors = factorsOf(key);
    for (const factor of factorsOf(divisorKey)) {
      if (!factors.includes(factor)) return undefined;
      factors.splice(factors.indexOf(factor), 1);
    }
    if (!Number.isSafeInteger(coefficient / divisorCoefficient)) return undefined;
    const step = collect([[factors.join('*'), coefficient / divisorCoefficient]]);
    [quotient, rest] = [add(quotient, step), subtract(rest, multiply(step, divisor))];
  }
  return quotient;
}

/** By degree and then by name, an order that multiplication preserves. */
function leadingTerm(x: Sym): [string, number] {
  const degree = (key: string): number => factorsOf(key).length;
  return [...termsOf(x)].sort(([a], [b]) => degree(b) - degree(a) || (a < b ? -1 : 1))[0];
}

export function substitute(x: Sym, valueOf: (name: string) => Sym | undefined): Sym {
  if (typeof x === 'number') return x;
  const products = [...x.terms].map(([key, coefficient]) =>
    multiply(coefficient, ...factorsOf(key).map((name) => valueOf(name) ?? symbol(name))),
  );
  return add(...products);
}

/** False means only that it is not evident. */
export function isNonNegative(x: Sym): boolean {
  return [...termsOf(x)].every(([key, coefficient]) => coefficient >= 0 && !key.includes('?'));
}

/** Whether `x ≥ 0` for an integer x, or undefined if that depends on the symbols. */
export function sign(x: Sym): boolean | undefined {
  if (typeof x === 'number') return x >= 0;
  return isNonNegative(x) ? true : isNonNegative(subtract(-1, x)) ? false : undefined;
}
