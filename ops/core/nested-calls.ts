// In format 1, a body makes each call in an If that is always taken, because ORT forgets the overloads of other calls.
import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import { decodeTensor } from '../../builder/onnx/tensor.js';
import { domain } from './definition.js';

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
