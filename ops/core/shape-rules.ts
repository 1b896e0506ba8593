import { stringAttribute } from '../../builder/onnx/attributes.js';
import { broadcast, type Rule, type RuleContext } from '../../builder/shapes/facts.js';
import type { Sym } from '../../builder/shapes/symbolic.js';
import { kernelOperators } from '../kernels.js';
import { domain, type Operator } from './definition.js';

const swapIfPacked = ({ node }: RuleContext, letter: string, [a, b, c, d]: readonly Sym[]): Sym[] =>
  stringAttribute(node, 'packed')?.includes(letter) ? [a, c, b, d] : [a, b, c, d];

/** The shapes of Q, K and V of one of our nodes, as `[batch, heads, tokens, channels]`. */
export function operandDims(context: RuleContext): Sym[][] {
  return [...'qkv'].map((letter, index) => {
    const { dims } = context.input(index);
    return swapIfPacked(context, letter, dims?.length === 4 ? dims : [0, 1, 2, 3].map(() => context.symbols.size()));
  });
}

const ruleOf =
  (operator: Operator): Rule =>
  (context) => {
    const { inputs, state } = operator;
    const [Q, K, V] = operandDims(context);
    const [batch] = broadcast([[Q[0]], [K[0]], [V[0]]])!;
    // Only a kernel's further outputs are sure to be float32, or shaped as the state that it was given.
    const others = context.node.output.slice(1).map((_, at) => {
      if (!kernelOperators.includes(operator)) return {};
      const carried = state?.tensors[at];
      return { type: carried?.type ?? 'float32', dims: carried && context.input(inputs.indexOf(carried.input)).dims };
    });
    return [{ dims: swapIfPacked(context, 'o', [batch, Q[1], Q[2], V[3]]) }, ...others];
  };

/** For operators whose first three inputs are those of attention. */
export const shapeRulesOf = (operators: readonly Operator[]): Record<string, Rule> =>
  Object.fromEntries(operators.map((operator) => [`${domain}.${operator.name}`, ruleOf(operator)]));
