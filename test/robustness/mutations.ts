// Ways to damage a valid file.
import { encodeAttributes } from '../../builder/onnx/attributes.js';
import { allNodes, subgraphsOf } from '../../builder/onnx/proto.js';
import { encodeTensor } from '../../builder/onnx/tensor.js';

const awkward = [0, 1, -1, 2, 3, -2, 4, 7, -5, 65, 2 ** 31 - 1, 2 ** 40, -(2 ** 40)];

export function mutateBytes({ integer, either, pick, bytes: noise }, original) {
  let bytes = Buffer.from(original);
  for (let count = integer(1, 3); count && bytes.length; count--) {
    const [at, from] = [integer(0, bytes.length - 1), integer(0, bytes.length - 1)];
    const splice = (length, part) => Buffer.concat([bytes.subarray(0, at), part, bytes.subarray(at + length)]);
    bytes = either(
      () => splice(1, Buffer.of(bytes[at] ^ (1 << integer(0, 7)))),
      () => splice(1, Buffer.of(pick([0, 0x7f, 0x80, 0xff, ...Buffer.from('9-,"[{(')]))),
      () => splice(4, Buffer.from(Int32Array.of(pick(awkward)).buffer)),
      () => splice(8, bytes.subarray(from, from + 8)),
      () => splice(pick([0, 1, 16, Infinity]), noise(0, 2)),
    );
  }
  return bytes;
}

/** Replaces, drops or renames one part of a JSON value. */
export function mutateJson(random, value) {
  const { pick, chance, either } = random;
  const keys = typeof value === 'object' && value ? Object.keys(value) : [];
  if (!keys.length || chance(0.15)) {
    const strays = [null, true, 0.5, 1e308, '', 'NaN', '12', 'constructor', [], [[]], {}, { toString: 0 }, [value]];
    return pick(pick([awkward, strays, strays]));
  }
  const [key, copy] = [pick(keys), structuredClone(value)];
  if (chance(0.85)) return Object.assign(copy, { [key]: mutateJson(random, value[key]) });
  if (Array.isArray(copy))
    return copy.toSpliced(
      Number(key),
      1,
      ...either(
        () => [],
        () => [copy[key], copy[key]],
      ),
    );
  delete copy[key];
  return { ...copy, [pick(['__proto__', 'toString', 'data', 'inputs', 'cases'])]: value[key] };
}

const opTypes = (
  'Add Mul Div Sub Sum Mod Pow Max Neg Not And Equal Less Where Cast CastLike Identity Shape Size Range Reshape ' +
  'Flatten Squeeze Unsqueeze Transpose Concat Split Slice Gather GatherND ScatterND Expand Tile Pad Trilu Clip Tanh ' +
  'Exp Softmax MatMul Gemm Einsum Conv ReduceSum ReduceMax ReduceProd Constant ConstantOfShape If Loop Attention ' +
  'SplitToSequence SequenceAt TopK Upsample Dropout'
).split(' ');

/** Damages a model in place and leaves it valid protobuf, so that the damage reaches the inference and the matcher. */
export function mutateModel({ pick, integer, either, some }, { proto }) {
  const nodes = [proto.graph, ...proto.functions].flatMap((owner) => [...allNodes(owner.node)]);
  const graph = pick([proto.graph, ...nodes.flatMap(subgraphsOf)]);
  const at = integer(0, nodes.length - 1);
  const node = nodes[at];
  const numbers = () => some(0, 5, () => pick(awkward));
  const nearbyName = () => nodes[integer(Math.max(0, at - 12), Math.max(0, at - 1))].output[0] ?? '';
  const changed = (list, make) => list.toSpliced(integer(0, list.length), integer(0, 1), ...some(0, 1, make));
  const smallTensor = () => {
    const type = pick(['int64', 'int64', 'float32', 'bool']);
    const data = type === 'float32' ? some(1, 2, () => pick([0.5, NaN, -Infinity, 0, 1e30])) : numbers();
    return { type, dims: data.length === 1 ? pick([[], [1], [1, 1, 1, 1, 1]]) : [data.length], data };
  };
  const setAttribute = (name) => {
    const value = either(
      () => pick(awkward),
      numbers,
      () => ({ float: pick([0.5, NaN, -Infinity]) }),
      () => 'ij,j->',
    );
    node.attribute = [...encodeAttributes({ [name]: value }), ...node.attribute.filter((own) => own.name !== name)];
  };
  const [declared, weight] = [pick([...graph.input, ...graph.valueInfo])?.type?.tensorType, pick(graph.initializer)];
  const constant = pick(nodes.filter(({ opType }) => opType === 'Constant'));
  either(
    () => (node.opType = pick(opTypes)),
    () => (node.input = changed(node.input, nearbyName)),
    () => (node.input = node.input.map((name) => pick([name, name, nearbyName(), '']))),
    () => (node.input = node.input.toReversed()),
    () => (node.output = changed(node.output, () => pick(['', 'extra', nearbyName()]))),
    () => setAttribute(pick(node.attribute)?.name ?? pick(['axis', 'axes', 'perm', 'to'])),
    () =>
      (node.attribute = changed(node.attribute, () => pick(nodes).attribute.find(({ g }) => !g) ?? { name: 'axis' })),
    () => (pick(proto.opsetImport).version = integer(7, 25)),
    constant && (() => (constant.attribute = encodeAttributes({ value: { tensor: smallTensor() } }))),
    weight && (() => Object.assign(weight, encodeTensor(smallTensor(), weight.name))),
    weight &&
      (() => Object.assign(weight, pick([{ dims: numbers() }, { dataType: integer(0, 26) }, { dataLocation: 1 }]))),
    declared && (() => Object.assign(declared, pick([{ elemType: integer(0, 26) }, { shape: null }]))),
    declared?.shape && (() => (declared.shape.dim = changed(declared.shape.dim, () => ({ dimValue: pick(awkward) })))),
  );
}
