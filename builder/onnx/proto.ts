// onnx-proto's types, with the fields that came after IR 8. Lists are never absent, as in decoded messages.
import type { onnx } from 'onnx-proto';

// The compiler checks these values against its enums. Importing those would add its codec to browser bundles.
export const AttributeType = { FLOAT: 1, INT: 2, STRING: 3, TENSOR: 4, GRAPH: 5, FLOATS: 6, INTS: 7 } satisfies Partial<
  typeof onnx.AttributeProto.AttributeType
>;
export const DataLocation = { EXTERNAL: 1 } satisfies Partial<typeof onnx.TensorProto.DataLocation>;
export const DataType = {
  FLOAT: 1,
  UINT8: 2,
  INT8: 3,
  UINT16: 4,
  INT16: 5,
  INT32: 6,
  INT64: 7,
  STRING: 8,
  BOOL: 9,
  FLOAT16: 10,
  DOUBLE: 11,
  UINT32: 12,
  UINT64: 13,
  BFLOAT16: 16,
} satisfies Partial<typeof onnx.TensorProto.DataType>;

export type Int64 = NonNullable<onnx.IAttributeProto['i']>;
export type ListedNumbers = Pick<onnx.TensorProto, `${'float' | 'double' | 'int32' | 'int64' | 'uint64'}Data`>;
export type TensorProto = Omit<onnx.ITensorProto, 'docString' | keyof ListedNumbers>;
export type OpsetProto = onnx.IOperatorSetIdProto;

export interface SparseTensorProto {
  values?: TensorProto | null;
  indices?: TensorProto | null;
}

export interface ValueInfoProto extends Pick<onnx.IValueInfoProto, 'type'> {
  name: string;
}

export interface AttributeProto extends Pick<
  onnx.IAttributeProto,
  'type' | 'refAttrName' | 'f' | 'i' | 's' | 'floats' | 'ints' | 'strings'
> {
  name: string;
  t?: TensorProto | null;
  tensors?: TensorProto[];
  g?: GraphProto | null;
  graphs?: GraphProto[];
  sparseTensor?: SparseTensorProto | null;
  sparseTensors?: SparseTensorProto[];
}

export interface NodeProto extends Pick<onnx.INodeProto, 'name' | 'domain'> {
  opType: string;
  overload?: string;
  input: string[];
  output: string[];
  attribute: AttributeProto[];
}

export interface GraphProto extends Pick<onnx.IGraphProto, 'name'> {
  node: NodeProto[];
  initializer: TensorProto[];
  sparseInitializer?: SparseTensorProto[];
  input: ValueInfoProto[];
  output: ValueInfoProto[];
  valueInfo: ValueInfoProto[];
}

export interface FunctionProto extends Pick<onnx.IFunctionProto, 'domain'> {
  name: string;
  overload?: string;
  input: string[];
  output: string[];
  attribute: string[];
  attributeProto?: AttributeProto[];
  node: NodeProto[];
  opsetImport: OpsetProto[];
  valueInfo?: ValueInfoProto[];
}

export interface ModelProto extends Pick<
  onnx.IModelProto,
  'irVersion' | 'producerName' | 'producerVersion' | 'domain' | 'modelVersion' | 'metadataProps'
> {
  graph: GraphProto;
  opsetImport: OpsetProto[];
  functions: FunctionProto[];
  trainingInfo?: { initialization?: GraphProto | null; algorithm?: GraphProto | null }[];
}

/** Beyond 2^53 this rounds, which is harmless where ONNX uses such values: as "to the end". */
export function toNumber(value: Int64 | null | undefined): number {
  return typeof value === 'number' ? value : (value?.toNumber() ?? 0);
}

/** The standard domain has two spellings. */
export function domainOf(owner: { domain?: string | null }): string {
  return !owner.domain || owner.domain === 'ai.onnx' ? '' : owner.domain;
}

/** `MatMul` for a standard operator, `com.microsoft.Attention` for any other. */
export function opName(node: NodeProto): string {
  return domainOf(node) ? `${node.domain}.${node.opType}` : node.opType;
}

export const graphsIn = ({ g, graphs = [] }: AttributeProto): GraphProto[] => (g ? [g, ...graphs] : graphs);

export function subgraphsOf(node: NodeProto): GraphProto[] {
  return node.attribute.flatMap(graphsIn);
}

/** These nodes and all those in their subgraphs. */
export function* allNodes(nodes: readonly NodeProto[]): Generator<NodeProto> {
  for (const node of nodes) {
    yield node;
    for (const graph of subgraphsOf(node)) yield* allNodes(graph.node);
  }
}
