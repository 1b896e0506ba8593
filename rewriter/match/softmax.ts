import { numberAttribute } from '../../builder/onnx/attributes.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import { allStatic, normalAxis } from '../../builder/shapes/facts.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { reshapingOps } from '../layout/axes.js';
import { follow } from './walk.js';

export interface Softmax {
  /** The node that gives the weights. */
  node: NodeProto;
  logits: string;
  /** The axes that are normalised together, for logits of this rank. */
  axes(rank: number): number[];
  /** Whether it takes a rounded log-sum off the logits, so that the weights of huge logits do not sum to 1. */
  roundsSum?: boolean;
}

/** Recognises the node, or its spelling as `exp(x) / Σ exp(x)`, `exp(LogSoftmax(x))` or `exp(x − log Σ exp(x))`. */
export function readSoftmax(inference: Inference, node: NodeProto): Softmax | undefined {
  if (opName(node) === 'Softmax') return { node, logits: node.input[0], axes: ownAxes(inference, node) };
  if (opName(node) !== 'Exp') return readQuotient(inference, node);

  const exponent = inference.producer(node.input[0]);
  if (!exponent) return undefined;
  const [logits, subtracted] = exponent.input;
  if (opName(exponent) === 'LogSoftmax') return { node, logits, axes: ownAxes(inference, exponent) };
  const summed = opName(exponent) === 'Sub' ? logSumAxes(inference, subtracted, logits) : undefined;
  return summed && { node, logits, axes: counted(summed), roundsSum: true };
}

const counted =
  (axes: readonly number[]): Softmax['axes'] =>
  (rank) =>
    axes.map((axis) => normalAxis(axis, rank));

/** Before opset 13, a Softmax or LogSoftmax flattens its axis with all later ones. */
function ownAxes(inference: Inference, node: NodeProto): Softmax['axes'] {
  const flattens = inference.graph.model.opset < 13;
  return (rank) => {
    const first = normalAxis(numberAttribute(node, 'axis') ?? (flattens ? 1 : -1), rank);
    return Array.from({ length: flattens && first >= 0 ? rank - first : 1 }, (_, after) => first + after);
  };
}

/** The node that makes a value, if it is this operator. */
function madeBy(inference: Inference, name: string, op: string): NodeProto | undefined {
  const node = inference.producer(name);
  return node && opName(node) === op ? node : undefined;
}

/** `exp(x) / Σ exp(x)`, by Div or by Reciprocal. */
function readQuotient(inference: Inference, node: NodeProto): Softmax | undefined {
  if (!['Div', 'Mul'].includes(opName(node))) return undefined;
  const top = opName(node) === 'Mul' && !madeBy(inference, node.input[0], 'Exp') ? 1 : 0;
  const exp = madeBy(inference, node.input[top], 'Exp');
  const sum = opName(node) === 'Div' ? node.input[1] : madeBy(inference, node.input[1 - top], 'Reciprocal')?.input[0];
  const summed = exp && sum ? reducedAxes(inference, sum, 'ReduceSum', exp.output[0]) : undefined;
  return summed && { node, logits: exp!.input[0], axes: counted(summed) };
}

/** If `name` is `log Σ exp(logits)`, the axes of the sum. TensorFlow writes it as `log Σ exp(logits − c) + c`. */
function logSumAxes(inference: Inference, name: string, logits: string): readonly number[] | undefined {
  const whole = reducedAxes(inference, name, 'ReduceLogSumExp', logits) ?? loggedSum(inference, name, logits);
  const parts = madeBy(inference, name, 'Add')?.input;
  if (whole || !parts) return whole;

  const unshaped = (value: string): string => follow(value, (at) => reshapedFrom(inference, at));
  for (const [logged, shift] of [parts, parts.toReversed()]) {
    const difference = madeBy(inference, exponentsUnder(inference, logged) ?? '', 'Sub');
    if (difference?.input[0] !== logits || unshaped(difference.input[1]) !== unshaped(shift)) continue;
    const axes = loggedSum(inference, logged, difference.output[0]);
    const isPerRow = (value: string): boolean => !!axes && isReductionShaped(inference, value, logits, axes);
    if (isPerRow(shift) && isPerRow(difference.input[1])) return axes;
  }
  return undefined;
}

/** The `x` of `log(reduce(exp(x)))`. */
function exponentsUnder(inference: Inference, name: string): string | undefined {
  const reduced = madeBy(inference, name, 'Log')?.input[0] ?? name;
  const reduction = inference.producer(follow(reduced, (at) => reshapedFrom(inference, at)));
  return madeBy(inference, reduction?.input[0] ?? '', 'Exp')?.input[0];
}

/** If `name` is `log Σ exp(exponents)` in several nodes, the axes of the sum. */
function loggedSum(inference: Inference, name: string, exponents: string): readonly number[] | undefined {
  if (exponentsUnder(inference, name) !== exponents) return undefined;
  const log = madeBy(inference, name, 'Log');
  const reduced = log?.input[0] ?? name;
  const [exponentials] = inference.producer(follow(reduced, (at) => reshapedFrom(inference, at)))!.input;
  return reducedAxes(inference, reduced, log ? 'ReduceSum' : 'ReduceLogSum', exponentials);
}

/** If `name` is this reduction of `source`, and keeps its axes or has them put back, those axes. */
export function reducedAxes(
  inference: Inference,
  name: string,
  op: string,
  source: string,
): readonly number[] | undefined {
  const node = inference.producer(follow(name, (at) => reshapedFrom(inference, at)));
  if (!node || opName(node) !== op || node.input[0] !== source) return undefined;
  const axes = inference.context(node).ints('axes', 1) ?? undefined;
  return allStatic(axes) && axes.length && isReductionShaped(inference, name, source, axes) ? axes : undefined;
}

/** Whether a value has the shape of `source`, but for sizes of 1 on these axes. */
function isReductionShaped(inference: Inference, name: string, source: string, axes: readonly number[]): boolean {
  const [dims, whole] = [name, source].map((value) => inference.facts(value).dims);
  if (!whole || dims?.length !== whole.length) return false;
  const isReduced = (at: number): boolean => axes.some((axis) => normalAxis(axis, whole.length) === at);
  return dims.every((size, at) => inference.same(size, isReduced(at) ? 1 : whole[at]));
}

/** The value before this one, if it has these elements in this order. JAX starts its maxima from −∞, which changes nothing. */
function reshapedFrom(inference: Inference, name: string): string | undefined {
  const node = inference.producer(name);
  if (!node) return undefined;
  if (['Identity', ...reshapingOps].includes(opName(node))) return node.input[0];
  const finite = node.input.filter((input) => inference.scalar(input) !== -Infinity);
  return opName(node) === 'Max' && finite.length === 1 ? finite[0] : undefined;
}
