import { UsageError } from '../../common/errors.js';
import { mapValues } from '../../common/records.js';

interface Described {
  help: string;
  /** The valid values, in words. */
  range: string;
  /** States what the original graph computes, so the rewriter fills it in and a user cannot. @internal */
  fromSite?: boolean;
}

export interface NumberSpec extends Described {
  kind: 'int' | 'float';
  default: number;
  /** @internal */
  allows(value: number): boolean;
}

export interface StringSpec extends Described {
  kind: 'string';
  default: string;
  /** @internal */
  allows(value: string): boolean;
}

export type AttributeSpec = NumberSpec | StringSpec;
export type AttributeSpecs = Record<string, AttributeSpec>;
export type Settings = Record<string, number | string>;
export type ValuesOf<Specs extends AttributeSpecs> = { [Name in keyof Specs]: Specs[Name]['default'] };

const largestInt = 2 ** 31 - 1;

export function int(fallback: number, [low, high = largestInt]: [number, number?], help: string): NumberSpec {
  const range = high === largestInt ? `${low} or more` : `${low} ${high === low + 1 ? 'or' : 'to'} ${high}`;
  const allows = (value: number): boolean => Number.isInteger(value) && value >= low && value <= high;
  return { kind: 'int', default: fallback, range, allows, help };
}

export function float(fallback: number, range: string, allows: (value: number) => boolean, help: string): NumberSpec {
  return { kind: 'float', default: fallback, range, allows, help };
}

export const fraction = (fallback: number, help: string): NumberSpec =>
  float(fallback, '0 to 1', (x) => x >= 0 && x <= 1, help);

export function text(fallback: string, range: string, allows: (value: string) => boolean, help: string): StringSpec {
  return { kind: 'string', default: fallback, range, allows, help };
}

/** The first choice is the default. */
export function choice(choices: readonly string[], help: string): StringSpec {
  const range = choices.join(', ').replace(/, (?=\w+$)/, ' or ');
  return text(choices[0], range, (value) => choices.includes(value), help);
}

export function fromSite<Specs extends AttributeSpecs>(specs: Specs): Specs {
  return mapValues(specs, (spec) => ({ ...spec, fromSite: true })) as Specs;
}

/** Checks settings and fills in the defaults. Numbers may come as text, as they do from a command line. */
export function resolveAttributes<Specs extends AttributeSpecs>(
  operator: string,
  specs: Specs,
  settings: Partial<Settings>,
): ValuesOf<Specs> {
  for (const name of Object.keys(settings)) {
    if (Object.hasOwn(specs, name)) continue;
    const known = Object.keys(specs).filter((other) => !specs[other].fromSite);
    throw new UsageError(
      `${operator} has no attribute "${name}"; ${known.length ? `try ${known.join(', ')}` : 'it has none to set'}`,
    );
  }
  const values = Object.entries(specs).map(([name, spec]) => {
    const given = settings[name] ?? spec.default;
    const number = String(given).trim() ? Number(given) : NaN;
    // The node stores a float32, so that is what must be in range, and what every backend must see.
    const value = { string: String(given), int: number, float: Math.fround(number) }[spec.kind];
    if (!spec.allows(value as never)) {
      const kind = spec.kind === 'int' ? 'an integer, ' : '';
      throw new UsageError(`${operator}: ${name} must be ${kind}${spec.range}, not "${given}"`);
    }
    return [name, value];
  });
  return Object.fromEntries(values);
}
