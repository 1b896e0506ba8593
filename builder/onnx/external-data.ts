import { InputError } from '../../common/errors.js';
import {
  allNodes,
  DataLocation,
  type GraphProto,
  graphsIn,
  type ModelProto,
  subgraphsOf,
  type TensorProto,
} from './proto.js';

/** Where a tensor's bytes lie, relative to the model's folder. Without a length they run to the end of the file. */
export interface ExternalRange {
  location: string;
  offset: number;
  length?: number;
}

/** The files beside a model. Weights stay there and are read a range at a time. */
export interface ExternalData {
  read(range: ExternalRange): Uint8Array;
}

export const isExternal = (tensor: TensorProto): boolean => tensor.dataLocation === DataLocation.EXTERNAL;

export function externalRange(tensor: TensorProto): ExternalRange {
  const field = (key: string): string | undefined => {
    const [entry, second] = tensor.externalData?.filter((other) => other.key === key) ?? [];
    // ORT would take the last, and so read what was never checked.
    if (second) throw new InputError(`the model is damaged: tensor "${tensor.name}" gives its external ${key} twice`);
    return entry?.value ?? undefined;
  };
  const count = (key: string): number | undefined => {
    const text = field(key);
    if (text !== undefined && !/^\d{1,15}$/.test(text)) {
      throw new InputError(`tensor "${tensor.name}" has the external data ${key} "${text}", which is no byte count`);
    }
    return text === undefined ? undefined : Number(text);
  };
  const location = field('location');
  if (!location) throw new InputError(`tensor "${tensor.name}" is stored externally but names no file`);
  return { location, offset: count('offset') ?? 0, length: count('length') };
}

export function setExternalRange(tensor: TensorProto, range: Required<ExternalRange>): void {
  // A checksum is that of the whole file, which is now another.
  const others = (tensor.externalData ?? []).filter(({ key }) => !(key! in range) && key !== 'checksum');
  tensor.externalData = [...Object.entries(range).map(([key, value]) => ({ key, value: String(value) })), ...others];
}

/** Every tensor stored outside the model, wherever it is used. */
export function externalTensors(model: ModelProto): TensorProto[] {
  const training = (model.trainingInfo ?? []).flatMap((info) => [info.initialization, info.algorithm]);
  const defaults = model.functions.flatMap((body) => body.attributeProto ?? []);
  const roots = [model.graph, ...training, ...defaults.flatMap(graphsIn)].filter(
    (graph): graph is GraphProto => !!graph,
  );
  const nodes = [...roots, ...model.functions].flatMap((owner) => [...allNodes(owner.node)]);
  const graphs = [...roots, ...nodes.flatMap(subgraphsOf)];
  const attributes = [...nodes.flatMap((node) => node.attribute), ...defaults];
  const sparse = [
    ...graphs.flatMap((graph) => graph.sparseInitializer ?? []),
    ...attributes.flatMap((attribute) => [attribute.sparseTensor, ...(attribute.sparseTensors ?? [])]),
  ];
  return [
    ...graphs.flatMap((graph) => graph.initializer),
    ...attributes.flatMap((attribute) => [attribute.t, ...(attribute.tensors ?? [])]),
    ...sparse.flatMap((tensor) => [tensor?.values, tensor?.indices]),
  ].filter((tensor): tensor is TensorProto => !!tensor && isExternal(tensor));
}
