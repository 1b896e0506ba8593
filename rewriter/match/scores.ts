// From the softmax back to the product of Q and K.
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import { contractionOps } from '../../builder/shapes/contraction.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { horizons } from '../../common/limits.js';
import { areKeyAxes, type Axes, broadcastFrom, hasRole, reshapingOps } from '../layout/axes.js';
import { attempt, Refusal, refuse } from '../refusal.js';
import { comesFromPairs, isQuantised } from './near-miss.js';
import { traceOperand } from './operands.js';
import { readScoreProduct, type ScoreProduct } from './products.js';
import { reducedAxes } from './softmax.js';
import { axesBefore, isFloatCast } from './weights.js';

/** A node that changes the scores, which come in as this input. `axes` are those of its result. */
export interface Step {
  node: NodeProto;
  input: number;
  axes: Axes;
}

export interface Scores extends ScoreProduct {
  /** In the order in which they act. */
  steps: Step[];
}

/** The inputs through which each operator may take the scores. */
const scoreInputs: Record<string, number[]> = {
  Add: [0, 1],
  Sum: [0, 1, 2, 3],
  Sub: [0, 1],
  Mul: [0, 1],
  Div: [0],
  Neg: [0],
  Tanh: [0],
  Where: [1, 2],
  Max: [0, 1],
  Clip: [0],
};

export function traceScores(inference: Inference, logits: string, logitAxes: Axes): Scores {
  const seen = new Set<string>();
  const trace = (name: string, axes: Axes, depth: number): Scores => {
    const node = inference.producer(name);
    if (!node || seen.has(name) || depth > horizons.walk) refuse('its input is not a product of queries and keys');
    seen.add(name);
    const op = opName(node);
    if (contractionOps.includes(op))
      return { ...checked(inference, readScoreProduct(inference, node, axes)), steps: [] };

    const back = (input: number): Scores =>
      trace(node.input[input], axesBefore(inference, node, input, axes), depth + 1);
    const changesNothing = ['Identity', 'Transpose', ...reshapingOps].includes(op) || isFloatCast(inference, node);
    if (changesNothing || subtractsRowMaximum(inference, node, axes)) return back(0);
    if (isQuantised(inference, node)) refuse('its scores are quantised, and float scores would give other answers');
    if (!Object.hasOwn(scoreInputs, op))
      refuse(`its input comes from ${node.opType}, which is no scale, cap, bias or mask`);

    const inputs = scoreInputs[op].filter(
      (input) => node.input[input] && inference.scalar(node.input[input]) === undefined,
    );
    const results = inputs.map((input) =>
      attempt(() => {
        const scores = back(input);
        return { ...scores, steps: [...scores.steps, { node, input, axes }] };
      }),
    );
    // A bias may be a product too, but rarely one that depends on the query.
    const found = results.filter((result): result is Scores => !(result instanceof Refusal));
    const best = found.find((scores) => hasRole(scores.Q.axes, 'i')) ?? found[0];
    if (best) return best;
    // What is wrong on the side of the scores is the cause. That a mask is no product says nothing.
    const telling = inputs.findIndex((input) => comesFromPairs(inference, node.input[input]));
    throw results[Math.max(telling, 0)] ?? new Refusal('its input is constant');
  };
  return trace(logits, logitAxes, 0);
}

/** The axes of the masks, biases and factors that meet the scores. */
export function addendAxes(inference: Inference, { steps }: Scores): Axes[] {
  return steps.flatMap(({ node, input, axes }) =>
    node.input.toSpliced(input, 1).map((name) => broadcastFrom(axes, inference.facts(name).dims ?? [])),
  );
}

function checked(inference: Inference, product: ScoreProduct): ScoreProduct {
  const isLayer = traceOperand(inference, product.K).some(({ name }) => inference.isWeight(name));
  return isLayer ? refuse('its input is a product with weights, not with keys') : product;
}

/** A guard against overflow, which the softmax makes redundant. */
function subtractsRowMaximum(inference: Inference, node: NodeProto, axes: Axes): boolean {
  const reduced = opName(node) === 'Sub' && reducedAxes(inference, node.input[1], 'ReduceMax', node.input[0]);
  return !!reduced && areKeyAxes(axes, reduced);
}
