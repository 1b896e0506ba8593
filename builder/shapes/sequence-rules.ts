// Sequences of a fixed length, which is how exporters spell `split`, `chunk` and `unbind`.
import { horizons } from '../../common/limits.js';
import { numberAttribute } from '../onnx/attributes.js';
import { allStatic, axisOf, type Facts, type Rule, type RuleContext } from './facts.js';
import type { Sym } from './symbolic.js';

/** The lengths of the parts of an axis, if their number is fixed and small. */
function partLengths({ node, input }: RuleContext, size: Sym): readonly number[] | undefined {
  const { dims, data } = node.input[1] ? input(1) : { dims: [], data: [1] };
  if (!allStatic(data)) return undefined;
  if (dims?.length) return data;
  const [step] = data;
  if (typeof size !== 'number' || step < 1 || size > step * horizons.foldedElements) return undefined;
  return Array.from({ length: Math.ceil(size / step) }, (_, part) => Math.min(step, size - part * step));
}

function splitToSequence(context: RuleContext): Facts | undefined {
  const { node, input } = context;
  const { dims, type } = input(0);
  const axis = dims && axisOf(node, dims.length);
  if (!dims || axis === undefined) return undefined;
  const dropsAxis = !node.input[1] && numberAttribute(node, 'keepdims') === 0;
  const part = (length: number): Facts => ({ type, dims: dims.toSpliced(axis, 1, ...(dropsAxis ? [] : [length])) });
  return { items: partLengths(context, dims[axis])?.map(part) };
}

export const sequenceRules: Record<string, Rule> = {
  SplitToSequence: splitToSequence,
  SequenceConstruct: ({ node, input }) => ({ items: node.input.map((_, index) => input(index)) }),
  SequenceAt({ input }) {
    const position = input(1).data?.[0];
    return typeof position === 'number' ? input(0).items?.at(position) : undefined;
  },
};
