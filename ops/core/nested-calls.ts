// When ORT (1.31) inlines a function, it forgets the overloads of the calls in it, unless they lie in a subgraph. So a
// body makes each call in an If that is always taken. ORT folds that away after inlining, and so does our cut.
import { type Builder, type NodeSpec, valueInfo } from '../../builder/builder.js';
import { emptyGraph } from '../../builder/graph/graph.js';
import { type GraphProto, type NodeProto, opName } from '../../builder/onnx/proto.js';
import { decodeTensor } from '../../builder/onnx/tensor.js';
import type { Value } from '../../builder/value.js';
import { domain } from './definition.js';

export function wrappedCall(b: Builder, call: NodeSpec): Value[] {
  const graphOf = (build: () => Value[]): { graph: GraphProto } => {
    const start = b.nodes.length;
    const output = build().map(({ name, type }) => valueInfo(name, type));
    return { graph: { ...emptyGraph(output[0].name), node: b.nodes.splice(start), output } };
  };
  const unused = (type: Value['type']): Value => {
    const value = { tensor: { type, dims: [], data: [0] } };
    return b.node({ opType: 'Constant', inputs: [], attributes: { value }, outputs: [type] })[0];
  };
  const attributes = { then_branch: graphOf(() => b.node(call)), else_branch: graphOf(() => call.outputs.map(unused)) };
  return b.node({ opType: 'If', inputs: [b.scalar(1, 'bool')], attributes, outputs: call.outputs });
}

/** The nodes of a body, with its calls in the open. */
export function unwrapCalls(nodes: readonly NodeProto[]): NodeProto[] {
  const constants = new Map(nodes.filter((node) => opName(node) === 'Constant').map((node) => [node.output[0], node]));
  return nodes.map((node) => {
    const condition = opName(node) === 'If' && constants.get(node.input[0])?.attribute[0]?.t;
    const branch = node.attribute.find(({ name }) => name === 'then_branch')?.g;
    if (!condition || branch?.node.length !== 1 || !decodeTensor(condition)?.data[0]) return node;
    const [call] = branch.node;
    const isWhole = call.output.join() === branch.output.map(({ name }) => name).join();
    return call.domain === domain && isWhole ? { ...call, name: node.name, output: node.output } : node;
  });
}
