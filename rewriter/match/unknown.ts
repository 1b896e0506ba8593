import { type NodeProto, opName } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import type { Sym } from '../../builder/shapes/symbolic.js';
import { refuse } from '../refusal.js';
import { follow } from './walk.js';

/** The shape of a value. If not even its rank is known, refuses and says where that was lost. */
export function dimsOf(inference: Inference, name: string, subject = `"${name}"`): readonly Sym[] {
  return inference.facts(name).dims ?? refuse(`the shape of ${subject} is unknown${causeOf(inference, name)}`);
}

function causeOf(inference: Inference, name: string): string {
  const unknownInput = (node: NodeProto | undefined): string | undefined =>
    node && inference.hasRule(node) ? node.input.find((input) => input && !inference.facts(input).dims) : undefined;
  const source = follow(name, (at) => unknownInput(inference.producer(at)));
  const node = inference.producer(source);
  if (!node) return `, as the input "${source}" declares no shape`;
  return unknownInput(node) ? '' : `, as nothing tells the rank of "${source}", which ${opName(node)} makes`;
}
