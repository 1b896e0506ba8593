import type { Model } from '../builder/model.js';
import { numberAttribute } from '../builder/onnx/attributes.js';
import { allNodes, DataType, type NodeProto } from '../builder/onnx/proto.js';
import { InputError } from '../common/errors.js';
import { isOurs } from '../ops/core/format.js';
import { concerning } from '../runtime/node/files.js';
import { loadModel } from '../runtime/node/model-files.js';
import { listNames } from './samples/convert.js';
import { openAxes } from './samples/generate.js';
import { likelySizes } from './samples/open-axes.js';
import { type InputSpec, modelInputs } from './samples/sample.js';

export interface ModelTraits {
  path: string;
  inputs: InputSpec[];
  /** The names of the operators of ours that the model uses. */
  operators: string[];
  tolerance: { maxError: number; reason: string };
  computesInFloat16: boolean;
  /** To try for axes whose size the model does not declare. */
  sizes: number[];
}

/** What is needed to run models on the same samples. It holds no weights, as ORT is about to load its own. */
export async function readTraits(paths: readonly string[]): Promise<ModelTraits[]> {
  const all: ModelTraits[] = [];
  for (const path of paths) {
    const model = await loadModel(path);
    const inputs = await concerning(path, () => modelInputs(model));
    const isOpen = inputs.some((input) => openAxes(input).length);
    const sizes = isOpen ? await concerning(path, () => likelySizes(model)) : [];
    all.push({
      path,
      inputs,
      operators: operatorsIn(model),
      tolerance: defaultTolerance(model),
      computesInFloat16: computesInFloat16(model),
      sizes,
    });
    requireSameInputs(all[0], all.at(-1)!);
  }
  return all;
}

function requireSameInputs(first: ModelTraits, second: ModelTraits): void {
  for (const [one, other] of [
    [first, second],
    [second, first],
  ]) {
    const lacking = one.inputs.filter(
      (input) => !other.inputs.some(({ name, type }) => name === input.name && type === input.type),
    );
    if (!lacking.length) continue;
    const names = listNames(lacking.map(({ name, type }) => `${name}: ${type}`));
    throw new InputError(`the models must take the same inputs, but ${other.path} lacks ${names} of ${one.path}`);
  }
}

function nodesOf({ proto }: Model): NodeProto[] {
  const owners = [proto.graph, ...proto.functions.filter((body) => !isOurs(body))];
  return owners.flatMap((owner) => [...allNodes(owner.node)]);
}

function operatorsIn(model: Model): string[] {
  return [...new Set(nodesOf(model).flatMap((node) => (isOurs(node) ? [node.opType] : [])))];
}

/** Where activations are rounded coarsely, a difference in the last bit of a float32 grows to a whole step. */
export function defaultTolerance(model: Model): ModelTraits['tolerance'] {
  if (computesInFloat16(model)) return { maxError: 2e-2, reason: 'the default for a model that computes in float16' };
  if (nodesOf(model).some(quantises)) {
    return { maxError: 2e-2, reason: 'the default for a model that quantises activations' };
  }
  return { maxError: 1e-4, reason: 'the default' };
}

function quantises(node: NodeProto): boolean {
  if (node.opType === 'MatMulNBits') return numberAttribute(node, 'accuracy_level') === 4; // Level 4 is int8.
  return /^(Quantize|DynamicQuantize|QLinear|QAttention|QGemm|MatMulInteger|ConvInteger)/.test(node.opType);
}

/** Weights that are only stored in float16, and cast before any arithmetic, do not count. */
function computesInFloat16(model: Model): boolean {
  const graphs = [...model.graph.withSubgraphs()].map((graph) => graph.proto);
  const nodes = nodesOf(model);
  const halves = new Set(
    [
      ...graphs.flatMap(({ input }) => input.filter(({ type }) => type?.tensorType?.elemType === DataType.FLOAT16)),
      ...graphs.flatMap(({ initializer }) => initializer.filter(({ dataType }) => dataType === DataType.FLOAT16)),
      ...nodes.flatMap(({ attribute, output }) =>
        attribute[0]?.t?.dataType === DataType.FLOAT16 ? [{ name: output[0] }] : [],
      ),
    ].map(({ name }) => name),
  );
  return nodes.some((node) => {
    if (node.opType === 'Cast') return numberAttribute(node, 'to') === DataType.FLOAT16;
    if (!node.input.some((name) => halves.has(name))) return false;
    if (node.opType === 'Gather') halves.add(node.output[0]);
    return node.opType !== 'Gather';
  });
}
