import { stringAttribute } from '../builder/attributes.js';
import { broadcast, type Rule, type RuleContext } from '../builder/shapes/facts.js';
import type { Sym } from '../builder/shapes/symbolic.js';
import { domain, type Operator } from './definition.js';
import { operators } from './index.js';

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
  ({ inputs, state }: Operator): Rule =>
  (context) => {
    const [Q, K, V] = operandDims(context);
    const [batch] = broadcast([[Q[0]], [K[0]], [V[0]]])!;
    const next = (state?.tensors ?? []).map(({ input, type }) => ({
      type,
      dims: context.input(inputs.indexOf(input)).dims,
    }));
    return [{ dims: swapIfPacked(context, 'o', [batch, Q[1], Q[2], V[3]]) }, ...next];
  };

export const shapeRules = Object.fromEntries(
  operators.map((operator) => [`${domain}.${operator.name}`, ruleOf(operator)]),
);
