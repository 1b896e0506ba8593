import { InputError } from '../../common/errors.js';
import { Builder } from '../builder.js';
import type { Model } from '../model.js';
import {
  encodeAttributes,
  findAttribute,
  intsAttribute,
  numberAttribute,
  stringAttribute,
} from '../onnx/attributes.js';
import { isFloat } from '../onnx/element-type.js';
import { allNodes, domainOf, type NodeProto, opName, subgraphsOf, toNumber } from '../onnx/proto.js';
import { allStatic } from '../shapes/facts.js';
import { Inference } from '../shapes/inference.js';
import type { Sym } from '../shapes/symbolic.js';
import { checkExpansion } from './expansion.js';
import { nodeLabel } from './graph.js';
import { castLikeOpset, convertTo15 } from './opset15.js';

/** The oldest opset that the builder writes: the first with Range, CumSum and a dynamic Slice and TopK. */
export const lowestBuilderOpset = 11;

/** The oldest opset that `raiseOpset` converts. */
export const lowestOpset = 9;

export function raiseIrVersion(model: Model, version: number): void {
  if (model.irVersion >= version) return;
  if (model.irVersion < 4) {
    // IR 3 lists every weight as an input. Later, that would make it a mere default, which ORT cannot fold.
    for (const graph of model.graph.withSubgraphs()) {
      const weights = new Set(graph.proto.initializer.map((tensor) => tensor.name));
      graph.proto.input = graph.proto.input.filter((input) => !weights.has(input.name));
      graph.reindex();
    }
  }
  model.proto.irVersion = version;
}

/**
 * Raises the opset where the builder needs it, where a function needs CastLike to follow its caller's element type,
 * or where that makes an invalid model valid.
 */
export function raiseOpset(model: Model): void {
  if (model.opset < lowestOpset) return;
  if (model.opset < lowestBuilderOpset) convertTo11(model);
  if (model.opset < castLikeOpset && convertTo15(model)) setOpset(model, castLikeOpset);
  if (isValidOnlyAt17(model)) setOpset(model, 17);
}

/** ORT's optimiser writes LayerNormalization at any opset, but ONNX has it from 17. */
function isValidOnlyAt17(model: Model): boolean {
  const nodes = [model.proto.graph, ...model.proto.functions].flatMap((owner) => [...allNodes(owner.node)]);
  const changedSince13 = (node: NodeProto): boolean =>
    opName(node) === 'RoiAlign' || (opName(node) === 'BatchNormalization' && node.output.length > 1);
  return (
    model.opset >= 13 && nodes.some((node) => opName(node) === 'LayerNormalization') && !nodes.some(changedSince13)
  );
}

function setOpset(model: Model, version: number): void {
  for (const { opsetImport } of [model.proto, ...model.proto.functions]) {
    for (const entry of opsetImport)
      if (domainOf(entry) === '') entry.version = Math.max(toNumber(entry.version), version);
  }
}

function convertTo11(model: Model): void {
  const convert = (owner: { node: NodeProto[] }, inference?: Inference): void => {
    owner.node = owner.node.flatMap((node) => {
      for (const graph of subgraphsOf(node)) convert(graph, inference?.inner.get(graph));
      const b = new Builder(model, lowestBuilderOpset, 'opset11/');
      if (Object.hasOwn(converters, opName(node))) converters[opName(node)](node, b, inference);
      return [...b.nodes, node];
    });
  };
  checkExpansion(model);
  convert(model.proto.graph, Inference.of(model.graph));
  for (const body of model.proto.functions) convert(body);
  for (const graph of model.graph.withSubgraphs()) graph.reindex();
  setOpset(model, lowestBuilderOpset);
}

type Converter = (node: NodeProto, b: Builder, inference: Inference | undefined) => void;

function refuse(node: NodeProto, why: string): never {
  throw new InputError(
    `cannot convert ${node.opType} "${nodeLabel(node)}" to opset 11, as ${why}; export at 11 or later`,
  );
}

/** Turns these attributes into the inputs from the second on: lists into int64, floats into the data's type. */
function attributesToInputs(...names: string[]): Converter {
  return (node, b, inference) => {
    if (!names.some((name) => findAttribute(node, name))) return;
    const inputs = names.map((name) => {
      const attribute = findAttribute(node, name);
      if (!attribute) return '';
      if (attribute.refAttrName) refuse(node, `its "${name}" comes from the calling node`);
      if (['min', 'max', 'value'].includes(name)) {
        const type = inference?.facts(node.input[0]).type ?? refuse(node, 'its type is unknown');
        return b.scalar(numberAttribute(node, name)!, isFloat(type) ? type : refuse(node, 'it is not on floats')).name;
      }
      return b.ints(name === 'k' ? [toNumber(attribute.i)] : intsAttribute(node, name)!).name;
    });
    node.input = [node.input[0], ...inputs.slice(0, inputs.findLastIndex(Boolean) + 1)];
    node.attribute = node.attribute.filter((attribute) => !names.includes(attribute.name));
  };
}

const resize: Converter = (node, b, inference) => {
  if (node.input.length !== 2) return;
  const mustChoose = node.opType === 'Resize' && (stringAttribute(node, 'mode') ?? 'nearest') === 'nearest';
  const nearest_mode = mustChoose ? nearestRounding(node, inference?.facts(node.input[1]).data) : 'floor';
  node.opType = 'Resize';
  node.input = [node.input[0], b.constant({ type: 'float32', dims: [0], data: [] }).name, node.input[1]];
  node.attribute = [
    ...node.attribute,
    ...encodeAttributes({ coordinate_transformation_mode: 'asymmetric', nearest_mode }),
  ];
};

/** Resize 10 rounds down on the axes that it enlarges and up on those that it shrinks. Resize 11 has one rule. */
function nearestRounding(node: NodeProto, scales: readonly Sym[] | undefined): string {
  if (!allStatic(scales)) refuse(node, 'its scales are not constant');
  if (scales.every((scale) => scale >= 1)) return 'floor';
  return scales.every((scale) => scale <= 1) ? 'ceil' : refuse(node, 'it both enlarges and shrinks');
}

const converters: Record<string, Converter> = {
  Slice: attributesToInputs('starts', 'ends', 'axes'),
  TopK: attributesToInputs('k'),
  Clip: attributesToInputs('min', 'max'),
  Pad: attributesToInputs('pads', 'value'),
  Upsample: resize,
  Resize: resize,
  Scatter: (node) => (node.opType = 'ScatterElements'),
};
