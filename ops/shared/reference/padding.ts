import type { Tensor } from '../../../builder/onnx/tensor.js';
import { type Inputs, paddingPenalty, type PaddingValues } from '../../core/definition.js';
import { count, type Problem, type Row } from './attention.js';

/** One head of one batch entry, without its padding. */
export interface LiveHead {
  b: number;
  h: number;
  /** All queries: those that are not live still get an output. */
  queries: Row[];
  /** Positions, ascending. */
  liveQueries: number[];
  liveKeys: number[];
  /** Only the live ones. */
  keys: Row[];
  values: Row[];
}

/**
 * Approximates the batch entries that have only padding and more than `budget` live keys. The rest are exact. A causal
 * call must be a whole prompt, or if `takesChunks`, the last of its tokens and more than `budget` of them.
 */
export function approximateLive(
  problem: Problem<PaddingValues>,
  budget: number,
  approximate: (head: LiveHead) => Row[],
  takesChunks = false,
): Tensor {
  const { inputs, attributes } = problem;
  const suitable = isPerKey(inputs) && inputs.K.dims[1] === inputs.V.dims[1];
  const past = problem.keys - problem.queries;
  const isChunk = takesChunks && past > 0 && problem.queries > budget;
  const isPrompt = (b: number): boolean => (past === 0 || isChunk) && problem.position(b, 0) === past;

  return problem.output((b, h) => {
    if (!suitable || (attributes.causal && !isPrompt(b))) return problem.exact(b, h);
    // The last query is the one from which causality hides nothing.
    const last = problem.queries - 1;
    const penalty = (j: number): number => problem.logit(0, b, 0, last, j);
    const live = count(problem.keys).filter((j) => problem.allows(b, 0, last, j) && penalty(j) === 0);
    const padded = count(problem.keys).filter((j) => penalty(j) <= paddingPenalty);
    const enough = live.length > Math.max(budget, attributes.min_tokens);
    if (!enough || live.length + padded.length < problem.keys) return problem.exact(b, h);

    const [keys, values] = ['K', 'V'].map((name) => problem.rows(name, b, h)).map((rows) => live.map((j) => rows[j]));
    const liveQueries = attributes.causal
      ? live.map((j) => j - past).filter((i) => i >= 0)
      : liveTokens(problem, b, live).queries;
    return approximate({ b, h, queries: problem.rows('Q', b, h), liveQueries, liveKeys: live, keys, values });
  });
}

/** The queries at these positions, of every head that shares this one's keys. */
export function sharedQueries(problem: Problem, { b, h }: LiveHead, positions: readonly number[]): Row[] {
  return problem.siblings(h).flatMap((sibling) => {
    const rows = problem.rows('Q', b, sibling);
    return positions.map((i) => rows[i]);
  });
}

/** Whether the bias and the mask are the same for all heads and queries. */
export const isPerKey = ({ bias, mask }: Inputs<Tensor>): boolean =>
  [bias, mask].every((x) => [-3, -2].every((axis) => (x?.dims.at(axis) ?? 1) === 1));

/** The positions of the tokens that are not padding, by default under a mask that is key padding. */
export function liveTokens(
  problem: Problem<Partial<PaddingValues>>,
  b: number,
  keys = problem.unmaskedKeys(b),
): { queries: number[]; keys: number[] } {
  const isSelf = problem.attributes.self_attention && problem.queries === problem.keys;
  return { keys, queries: isSelf ? keys : count(problem.queries) };
}
