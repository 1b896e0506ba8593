// Sorts the formula of a logit into the operators' band, mask, mask value and bias.
import { isNonNegative, subtract, type Sym } from '../../builder/shapes/symbolic.js';
import { horizons } from '../../common/limits.js';
import { refuse } from '../refusal.js';
import { argsOf, constantOf, given, hasScore, mapLeaves, number, partsOf, score, type Term, where } from './term.js';

/** Keys with `after < j − i ≤ upTo` are allowed. */
export interface Band {
  after?: Sym;
  upTo?: Sym;
}

export interface Masking {
  band?: Band;
  mask?: Term;
  value: number;
  mode: 'add' | 'replace' | 'override';
  /** To be summed. */
  bias: readonly Term[];
}

/** In float32, adding a score to this or anything lower changes nothing. */
export const swallowsScores = (value: number): boolean => value <= -1e30;

/** Undefined if the logit compares positions in a way that is not one band. */
export function structureOf(logit: Term): Masking | undefined {
  const regions = regionsOf(logit);
  if (regions?.length === 1) return readings(regions[0].logit)[0] ?? asTensors(regions[0].logit);
  if (!regions || regions.length > 3) return undefined;

  for (const inside of regions.length === 3 ? [regions[1]] : regions) {
    const { after, upTo } = inside.band;
    if (after !== undefined && upTo !== undefined && typeof subtract(upTo, after) !== 'number') return undefined;
    const outside = regions.filter((region) => region !== inside).map((region) => region.logit);
    const level = constantIn(addends(inside.logit));
    // A bonus inside is no penalty outside: adding one and then the other would round the scores away.
    if (level > 0) continue;
    const fill = constantIn(addends(outside[0])) - level;
    const masking = readings(inside.logit, fill).find(
      (reading) => reading.value < 0 && outside.every((term) => sumKey(addends(term)) === sumKey(maskedLogit(reading))),
    );
    if (masking) return { ...masking, band: inside.band };
  }
  return undefined;
}

/** The stretches of `j − i` on which the logit has one formula. */
function regionsOf(logit: Term): { band: Band; logit: Term }[] | undefined {
  const thresholds = partsOf(logit).flatMap((part) => (part.kind === 'ahead' ? [part.threshold] : []));
  const edges = [...new Map(thresholds.map((edge) => [`${edge}`, edge])).values()];
  const atMost = (a: Sym, b: Sym): boolean => isNonNegative(subtract(b, a));
  const areOrdered = (): boolean => edges.every((a) => edges.every((b) => atMost(a, b) || atMost(b, a)));
  if (edges.length > horizons.maskEdges || !areOrdered()) return undefined;
  edges.sort((a, b) => (atMost(a, b) ? -1 : 1));

  const regions: { band: Band; logit: Term }[] = [];
  for (let at = 0; at <= edges.length; at++) {
    const [after, upTo, last] = [edges[at - 1], edges[at], regions.at(-1)];
    const local = given(logit, (threshold) => at > 0 && atMost(threshold, after));
    if (last && sumKey(addends(last.logit)) === sumKey(addends(local))) last.band.upTo = upTo;
    else regions.push({ band: { after, upTo }, logit: local });
  }
  return regions;
}

const addends = (term: Term): Term[] => argsOf(term, 'Add')?.flatMap(addends) ?? [term];
const constantIn = (terms: readonly Term[]): number =>
  Math.fround(terms.reduce((sum, term) => sum + (constantOf(term) ?? 0), 0));

/** Equal for sums that come to the same. */
function sumKey(terms: readonly Term[]): string {
  const constant = constantIn(terms);
  const matters = (term: Term): boolean =>
    constantOf(term) === undefined && constant > -Infinity && !(term === score && swallowsScores(constant));
  return [
    constant,
    ...terms
      .filter(matters)
      .map((term) => term.key)
      .sort(),
  ].join(' ');
}

/** What the operators make of a key that is not allowed. */
function maskedLogit({ mode, value, bias }: Masking): Term[] {
  return [number(value), ...(mode === 'add' ? [score] : []), ...(mode === 'override' ? [] : bias)];
}

/** The ways to read a logit as a score with a mask and a bias, the most telling first. `fill` is the band's mask value. */
function readings(logit: Term, fill = -Infinity): Masking[] {
  const terms = addends(logit);
  const without = (all: Term[], one: Term): Term[] => all.toSpliced(all.indexOf(one), 1);
  const masksBy = (term: Term): { mask: Term; kept: Term; value: number } | undefined => {
    const [mask, kept, masked] = argsOf(term, 'Where') ?? [];
    const value = masked && constantOf(masked);
    return value !== undefined && value < Infinity ? { mask, kept, value } : undefined;
  };

  const carrier = terms.find(hasScore);
  if (!carrier) return [];
  const rest = without(terms, carrier);
  if (carrier === score) {
    const withMask = rest.flatMap((term): Masking[] => {
      const by = masksBy(term);
      return by && constantOf(by.kept) === 0
        ? [{ mask: by.mask, value: by.value, mode: 'add', bias: without(rest, term) }]
        : [];
    });
    return [
      ...withMask,
      ...(['add', 'replace', 'override'] as const).map((mode) => ({ value: fill, mode, bias: rest })),
    ];
  }

  const by = masksBy(carrier);
  if (!by || !addends(by.kept).includes(score)) return [];
  const [{ mask, value }, before] = [by, without(addends(by.kept), score)];
  if (!before.length) return [{ mask, value, mode: 'replace', bias: rest }];
  return rest.length ? [] : [{ mask, value, mode: 'override', bias: before }];
}

/** Any mix of additions and choices is `(kept ? score : 0) + bias`. */
function asTensors(logit: Term): Masking {
  const keptIn = (term: Term): Term => {
    if (term === score || !hasScore(term)) return number(Number(term === score));
    const [condition, x, y] = argsOf(term, 'Where') ?? [];
    if (condition) return where(condition, keptIn(x), keptIn(y), 'bool');
    return keptIn(
      argsOf(term, 'Add')?.find(hasScore) ?? refuse('the scores are multiplied by a tensor that is no mask'),
    );
  };
  return {
    mask: keptIn(logit),
    value: 0,
    mode: 'replace',
    bias: [mapLeaves(logit, (leaf) => (leaf === score ? number(0) : leaf))],
  };
}
