// Says why something that looks like attention is no site, where its weights reach no product unchanged.
import { readsOnlyShape } from '../../builder/graph/dead-code.js';
import { isInteger } from '../../builder/onnx/element-type.js';
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { horizons } from '../../common/limits.js';
import { isOurs } from '../../ops/core/format.js';
import { readSoftmax } from './softmax.js';
import { follow, walk } from './walk.js';
import { weightInput } from './weights.js';

const isProduct = (node: NodeProto): boolean => /MatMul|Einsum|Gemm/.test(node.opType);

/** Within this many nodes of a softmax, any product makes it look like attention. */
const reach = 6;

/** What some models have in place of a softmax. */
const otherWeightings = /^(Exp|Hardmax|Sigmoid|HardSigmoid|Relu|Softplus|QLinearSigmoid)$|(soft|sparse|ent)max/i;

const nearest = <T>(all: readonly T[]): T[] => all.slice(0, horizons.walk);

/** Whether the node takes integers to floats, or computes on quantised ones. */
export function isQuantised(inference: Inference, node: NodeProto): boolean {
  if (/quantize|^QLinear|^QGemm|Integer/i.test(node.opType)) return true;
  const source = opName(node) === 'Cast' ? inference.producer(node.input[0]) : undefined;
  return !!source && isProduct(source) && isInteger(inference.facts(node.input[0]).type);
}

/** Whether the node multiplies two activations, and not an activation with a layer's weights. */
function pairsActivations(inference: Inference, node: NodeProto): boolean {
  const second = /^(QLinearMatMul|QGemm)$/.test(node.opType) ? 3 : 1;
  const operands = [node.input[0], node.input[second]];
  return isProduct(node) && operands.every((name) => name && !inference.isWeight(name));
}

/** Whether a product of two activations leads to the value, with no other product between. */
export function comesFromPairs(inference: Inference, name: string): boolean {
  // Indices and shapes would use up the walk.
  const isData = (value: string): boolean => inference.facts(value).type !== 'int64' && !inference.isWeight(value);
  const producers = (names: string[]): NodeProto[] =>
    names.filter(isData).flatMap((at) => inference.producer(at) ?? []);
  const before = walk(producers([name]), (node) =>
    isProduct(node) || isOurs(node) ? [] : producers(nearest(node.input)),
  );
  return before.some((node) => pairsActivations(inference, node));
}

/** The ways from a node to the products that its result reaches first, each without that node, shortest first. */
function waysToProducts(inference: Inference, start: NodeProto): NodeProto[][] {
  const ways = new Map([[start, [] as NodeProto[]]]);
  const reached = walk([start], (node) => {
    if (isProduct(node)) return [];
    const readers = nearest(inference.graph.consumers(node.output[0])).filter(
      (reader) => !readsOnlyShape(reader) && reader.opType !== 'IsNaN',
    );
    for (const reader of readers) if (!ways.has(reader)) ways.set(reader, [...ways.get(node)!, reader]);
    return readers;
  });
  return reached.filter(isProduct).map((product) => ways.get(product)!);
}

/** Why a node that might give attention's weights is left. Undefined if it is nothing like attention. */
export function explainNearMiss(inference: Inference, node: NodeProto): string | undefined {
  const softmax = readSoftmax(inference, node);
  if (softmax) return explainSoftmax(inference, node, softmax.logits);
  if (isOurs(node) || !otherWeightings.test(node.opType)) return undefined;
  if (!comesFromPairs(inference, node.input[0] ?? '')) return undefined;
  if (node.opType === 'QLinearSoftmax')
    return 'its softmax is a QLinearSoftmax on quantised scores, and float scores would give other answers';

  const way = waysToProducts(inference, node).find((nodes) => pairsActivations(inference, nodes.at(-1)!));
  // A part of a softmax that is spelled out is judged with the whole.
  if (!way || way.length > reach || way.some((later) => readSoftmax(inference, later))) return undefined;
  if (opName(node) !== 'Exp') return `its weights come from ${node.opType}, and not from a softmax that attnpack reads`;
  if (way.some(({ opType }) => opType === 'Div'))
    return 'its exponentials are divided by something other than their sum over the keys';
  const isSummed = nearest(inference.graph.consumers(node.output[0])).some(({ opType }) => opType === 'ReduceSum');
  return isSummed
    ? 'it normalises after the product with the values, and not before'
    : 'its exponentials are not normalised before the product with the values';
}

function explainSoftmax(inference: Inference, node: NodeProto, logits: string): string | undefined {
  const ways = waysToProducts(inference, node);
  const toValues = ways.filter((way) => pairsActivations(inference, way.at(-1)!));
  if (toValues.some(skewsRows))
    return 'it computes a sliding window in overlapping chunks, as Longformer does, and not all scores at once';

  const hasScores = comesFromPairs(inference, logits);
  const way = (hasScores ? toValues[0] : undefined) ?? ways.find(({ length }) => length <= reach);
  if (!way) return hasScores ? 'the weights are not multiplied with values' : undefined;
  const obstacle = way.slice(0, -1).find((other) => weightInput(inference, other) === undefined);
  if (!obstacle) return `the weights go into ${way.at(-1)!.opType}, which is no plain float product`;
  if (isQuantised(inference, obstacle))
    return `its weights are quantised by ${obstacle.opType}, and float weights would give other answers`;
  if (opName(obstacle) === 'Slice' && isWidened(inference, logits))
    return 'its softmax also runs over logits that have no value, such as a learned sink for each head';
  return `${obstacle.opType} changes the weights on their way to the values`;
}

/** Whether further columns are joined to the scores, before their maximum is taken off. */
function isWidened(inference: Inference, logits: string): boolean {
  const joined = follow(logits, (name) => {
    const node = inference.producer(name);
    return node && ['Sub', 'Cast'].includes(opName(node)) ? node.input[0] : undefined;
  });
  return inference.producer(joined)?.opType === 'Concat';
}

/** Padding rows and cutting them anew shifts each by one, which puts a band of weights onto its keys. */
function skewsRows(way: readonly NodeProto[]): boolean {
  const steps = way.map(({ opType }) => opType).join(' ');
  return /\bPad Reshape Slice Reshape\b/.test(steps);
}
