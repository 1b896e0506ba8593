// Runs the steps between the product and the softmax on formulas.
import { numberAttribute } from '../../builder/onnx/attributes.js';
import { opName } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { type Axes, hasRole } from '../layout/axes.js';
import { swallowsScores } from '../mask/structure.js';
import {
  apply,
  argsOf,
  constantOf,
  hasScore,
  type Load,
  mapLeaves,
  not,
  number,
  score,
  type Term,
  where,
} from '../mask/term.js';
import { refuse } from '../refusal.js';
import type { Scores, Step } from './scores.js';
import type { Weights } from './weights.js';

export interface Logit {
  scale: number;
  softcap: number;
  /** Factors on the scores that are known only at run time. They are the same for all keys, so Q can take them. */
  queryFactors: { op: string; factor: Load }[];
  /** In terms of the scaled and capped score. */
  formula: Term;
}

export interface TermSource {
  /** For masks and biases. */
  term(name: string, axes: Axes): Term;
  /** For scales. */
  opaque(name: string, axes: Axes): Term;
}

/** The lowest float16. No score reaches a limit at this size or beyond. */
const lowestHalf = -65504;

const float = (op: string, ...args: Term[]): Term => apply(op, args, 'float32');

export function readLogit(inference: Inference, scores: Scores, weights: Weights, source: TermSource): Logit {
  const logit: Logit = { scale: scores.factor, softcap: 0, queryFactors: [], formula: score };
  for (const step of scores.steps) act(inference, logit, step, source);
  for (const { name, inverted, axes } of weights.keptIf) {
    const condition = source.term(name, axes);
    logit.formula = zeroedUnless(inverted ? not(condition) : condition, logit.formula);
  }
  return logit;
}

function act(inference: Inference, logit: Logit, { node, input, axes }: Step, source: TermSource): void {
  const op = opName(node);
  const args = (): Term[] => node.input.map((name, at) => (at === input ? logit.formula : source.term(name, axes)));
  const isBare = logit.formula === score && !logit.softcap;

  if (op === 'Neg') scaleBy(logit, -1);
  else if (op === 'Tanh') logit.softcap = isBare ? 1 : refuse('its Tanh does not act on the plain scores');
  else if (op === 'Mul' || op === 'Div') {
    const factor = source.opaque(node.input[1 - input], axes);
    const known = constantOf(factor);
    if (known !== undefined) scaleBy(logit, op === 'Mul' ? known : 1 / known);
    else if (isBare && factor.kind === 'load' && !hasRole(factor.axes, 'j')) logit.queryFactors.push({ op, factor });
    else logit.formula = float(op, ...args());
  } else if (op === 'Sub') {
    if (input === 1) scaleBy(logit, -1);
    const other = args()[1 - input];
    logit.formula = float('Add', logit.formula, input === 1 ? other : float('Mul', other, number(-1)));
  } else if (op === 'Max' || op === 'Clip') {
    const bound = (at: number, attribute: string, absent: number): number | undefined =>
      node.input[at] ? inference.scalar(node.input[at]) : (numberAttribute(node, attribute) ?? absent);
    const [floor = NaN, ceiling = NaN] = [bound(1 - input, 'min', -Infinity), bound(2, 'max', Infinity)];
    const isMild = floor <= lowestHalf && ceiling >= -lowestHalf && (op === 'Clip' || node.input.length === 2);
    logit.formula = isMild ? clamped(logit.formula, floor) : refuse(`${op} limits its scores`);
  } else logit.formula = float(op, ...args());
}

/** Moves a factor on the whole logit into the scale or cap, and onto everything else. */
function scaleBy(logit: Logit, factor: number): void {
  if (!Number.isFinite(factor) || factor === 0) refuse(`its scores are scaled by ${factor}`);
  // The score is cap · tanh(scale · q·k / cap), so scaling both scales it.
  logit.scale *= factor;
  logit.softcap *= Math.abs(factor);
  const scaled = (term: Term): Term => {
    if (term === score) return term;
    if (!hasScore(term)) return float('Mul', term, number(factor));
    const [condition, x, y] = argsOf(term, 'Where') ?? [];
    if (condition) return float('Where', condition, scaled(x), scaled(y));
    return float(
      'Add',
      ...(argsOf(term, 'Add') ?? refuse('its scores are scaled after a product with a tensor')).map(scaled),
    );
  };
  logit.formula = scaled(logit.formula);
}

/** A floor that swallows the scores can act on the bias alone. A higher one shapes the rows that are masked wholly. */
function clamped(formula: Term, floor: number): Term {
  if (formula === score || floor === -Infinity) return formula;
  if (!hasScore(formula)) return float('Max', formula, number(floor));
  const [condition, x, y] = argsOf(formula, 'Where') ?? [];
  if (condition) return float('Where', condition, clamped(x, floor), clamped(y, floor));
  const isSum = (term: Term): boolean => term === score || !hasScore(term) || !!argsOf(term, 'Add')?.every(isSum);
  if (!isSum(formula)) refuse('its scores are clamped after several kinds of mask');
  if (!swallowsScores(floor)) refuse(`its masked scores are clamped at ${floor}, which changes padded rows`);
  const bias = mapLeaves(formula, (leaf) => (leaf === score ? number(0) : leaf));
  return float('Add', score, float('Max', bias, number(floor)));
}

/** Zeroing weights that are masked already changes only the rows that are masked wholly. */
function zeroedUnless(kept: Term, formula: Term): Term {
  const [mask, allowed, masked] = argsOf(formula, 'Where') ?? [];
  if (constantOf(kept) === 1) return formula;
  if (mask?.key !== kept.key || !swallowsScores(constantOf(masked) ?? 0))
    refuse('weights are set to zero after the softmax');
  return where(mask, allowed, number(-Infinity), 'float32');
}
