// Products, reductions and windows.
import { intsAttribute, numberAttribute, stringAttribute } from '../onnx/attributes.js';
import { contractionOps, readContraction } from './contraction.js';
import { allStatic, broadcast, type Facts, forOps, normalAxis, type Rule, type RuleContext } from './facts.js';
import { add, divideExactly, multiply, type Sym } from './symbolic.js';

function contraction({ node, input }: RuleContext): Facts {
  const [a, b] = [input(0), input(1)];
  const labels = readContraction(node, [a.dims?.length, b.dims?.length]);
  const dims = labels?.output.map((label) => {
    const sizes = [a, b].map(({ dims }, side) => [dims![labels.inputs[side].indexOf(label)] ?? 1]);
    return broadcast(sizes)![0];
  });
  return { type: a.type ?? b.type, dims };
}

function reduce({ node, input }: RuleContext, axes: readonly Sym[] | undefined | null): Facts {
  const { dims, data } = input(0);
  if (!dims || axes === null || (axes && !allStatic(axes))) return {};
  if (!axes?.length && numberAttribute(node, 'noop_with_empty_axes')) return { dims };
  const isReduced = (at: number): boolean => !axes?.length || axes.some((axis) => normalAxis(axis, dims.length) === at);
  const keeps = numberAttribute(node, 'keepdims') !== 0;
  const total = node.opType === 'ReduceProd' && dims.length === 1 && data ? [multiply(...data)] : undefined;
  return { dims: dims.flatMap((size, at) => (isReduced(at) ? (keeps ? [1] : []) : [size])), data: total };
}

function slidingWindow({ node, input, symbols }: RuleContext, weights?: Facts): Facts {
  const { dims } = input(0);
  if (!dims) return {};
  const kernel = intsAttribute(node, 'kernel_shape') ?? weights?.dims?.slice(2);
  const [strides, dilations, pads] = ['strides', 'dilations', 'pads'].map((name) => intsAttribute(node, name));
  const padsItself = stringAttribute(node, 'auto_pad')?.startsWith('SAME');
  const spatial = dims.slice(2).map((size, axis): Sym => {
    const [width, stride] = [kernel?.[axis], strides?.[axis] ?? 1];
    if (typeof width !== 'number' || numberAttribute(node, 'ceil_mode')) return symbols.size();
    const padding = (pads?.[axis] ?? 0) + (pads?.[axis + dims.length - 2] ?? 0);
    const span = add(size, stride - 1, padsItself ? 0 : padding - (width - 1) * (dilations?.[axis] ?? 1));
    if (typeof span === 'number') return Math.floor(span / stride);
    return divideExactly(span, stride) ?? symbols.derived('quotient', [span, stride]);
  });
  return { dims: [dims[0], weights ? (weights.dims?.[0] ?? symbols.size()) : dims[1], ...spatial] };
}

export const computeRules: Record<string, Rule> = {
  ...forOps(contractionOps.join(' '), contraction),
  MatMulInteger: (context) => ({ ...contraction(context), type: 'int32' }),
  'com.microsoft.DynamicQuantizeMatMul': contraction,
  'com.microsoft.MatMulIntegerToFloat': (context) => ({ ...contraction(context), type: context.input(2).type }),
  ...forOps('com.microsoft.MatMulNBits com.microsoft.MatMulBnb4', ({ node, input }) => ({
    dims: input(0).dims?.toSpliced(-1, 1, numberAttribute(node, 'N') ?? 0),
  })),

  ...forOps(
    'ReduceSum ReduceMean ReduceMax ReduceMin ReduceProd ReduceL1 ReduceL2 ReduceSumSquare ReduceLogSumExp',
    (context) => reduce(context, context.ints('axes', 1)),
  ),
  ...forOps('ArgMax ArgMin', (context) => ({
    ...reduce(context, [numberAttribute(context.node, 'axis') ?? 0]),
    type: 'int64',
  })),

  ...forOps('Conv com.microsoft.FusedConv', (context) => slidingWindow(context, context.input(1))),
  ConvInteger: (context) => ({ ...slidingWindow(context, context.input(1)), type: 'int32' }),
  ...forOps('MaxPool AveragePool LpPool', (context) => slidingWindow(context)),
  ...forOps('GlobalAveragePool GlobalMaxPool', ({ input }) => ({
    dims: input(0).dims?.map((size, axis) => (axis < 2 ? size : 1)),
  })),
  // Only the rank is worked out.
  ...forOps('ConvTranspose Resize Upsample DepthToSpace SpaceToDepth GridSample TopK', ({ input, symbols }) => ({
    dims: input(0).dims?.map(() => symbols.size()),
  })),

  'com.microsoft.EmbedLayerNormalization'({ input }) {
    const [tokens, table] = [input(0).dims, input(2)];
    const hidden = { type: table.type, dims: tokens && table.dims && [...tokens, table.dims[1]] };
    return [hidden, { type: 'int32', dims: tokens?.slice(0, 1) }, hidden];
  },
};
