// Products and reductions.
import { numberAttribute, stringAttribute } from '../onnx/attributes.js';
import { contractionOps, readContraction, readEinsum } from './contraction.js';
import { allStatic, broadcast, type Facts, forOps, normalAxis, type Rule, type RuleContext } from './facts.js';
import { multiply, type Sym } from './symbolic.js';

function labelled(operands: Facts[], labels: { inputs: string[][]; output: string[] } | undefined): Facts {
  const dims = labels?.output.map((label) => {
    const sizes = operands.map(({ dims }, side) => [dims![labels.inputs[side].indexOf(label)] ?? 1]);
    return broadcast(sizes)![0];
  });
  return { type: operands.find(({ type }) => type)?.type, dims };
}

/** Quantised products have a scale and a zero point before their second operand. */
function contraction({ node, input }: RuleContext, second = 1): Facts {
  const operands = [input(0), input(second)];
  const ranks = operands.map(({ dims }) => dims?.length);
  return labelled(operands, readContraction(node, ranks));
}

/** An operand of unknown rank is broadcast to the other's, if the result's readers allow no higher rank. */
function matMul(context: RuleContext): Facts {
  const { input, symbols } = context;
  const product = contraction(context);
  const known = input(0).dims ?? input(1).dims;
  if (product.dims || !known || known.length < 3 || context.highestRank() !== known.length) return product;
  const batch = known.slice(0, -2).map((size) => (size === 1 ? symbols.size() : size));
  const matrix = input(0).dims ? [known.at(-2)!, symbols.size()] : [symbols.size(), known.at(-1)!];
  return { ...product, dims: [...batch, ...matrix] };
}

function einsum({ node, input }: RuleContext): Facts {
  const operands = node.input.map((_, at) => input(at));
  const ranks = operands.map(({ dims }) => dims?.length);
  const isKnown = ranks.every((rank) => rank !== undefined);
  return labelled(operands, isKnown ? readEinsum(stringAttribute(node, 'equation') ?? '', ranks) : undefined);
}

function reduce({ node, input, symbols }: RuleContext, axes: readonly Sym[] | undefined | null): Facts {
  const { dims, data } = input(0);
  const keeps = numberAttribute(node, 'keepdims') !== 0;
  if (!dims) return {};
  if (axes === null || (axes && !allStatic(axes))) return keeps ? { dims: dims.map(() => symbols.size()) } : {};
  if (!axes?.length && numberAttribute(node, 'noop_with_empty_axes')) return { dims };
  const isReduced = (at: number): boolean => !axes?.length || axes.some((axis) => normalAxis(axis, dims.length) === at);
  const total = node.opType === 'ReduceProd' && dims.length === 1 && data ? [multiply(...data)] : undefined;
  return { dims: dims.flatMap((size, at) => (isReduced(at) ? (keeps ? [1] : []) : [size])), data: total };
}

export const computeRules: Record<string, Rule> = {
  ...forOps(contractionOps.join(' '), contraction),
  ...forOps('com.microsoft.FusedGemm com.microsoft.TransposeMatMul', contraction),
  MatMul: matMul,
  Einsum: einsum,
  ...forOps('MatMulInteger com.microsoft.MatMulInteger16', (context) => ({ ...contraction(context), type: 'int32' })),
  QLinearMatMul: (context) => ({ ...contraction(context, 3), type: context.input(7).type }),
  'com.microsoft.QGemm': (context) => ({
    ...contraction(context, 3),
    type: context.node.input[8] ? context.input(8).type : 'float32',
  }),
  'com.microsoft.DynamicQuantizeMatMul': contraction,
  'com.microsoft.MatMulIntegerToFloat': (context) => ({ ...contraction(context), type: context.input(2).type }),
  ...forOps('com.microsoft.MatMulNBits com.microsoft.MatMulBnb4', ({ node, input }) => ({
    dims: input(0).dims?.toSpliced(-1, 1, numberAttribute(node, 'N') ?? 0),
  })),

  ...forOps(
    'ReduceSum ReduceMean ReduceMax ReduceMin ReduceProd ReduceL1 ReduceL2 ReduceSumSquare ReduceLogSum ReduceLogSumExp',
    (context) => reduce(context, context.ints('axes', 1)),
  ),
  ...forOps('ArgMax ArgMin', (context) => ({
    ...reduce(context, [numberAttribute(context.node, 'axis') ?? 0]),
    type: 'int64',
  })),
  TopK({ node, input, symbols }) {
    const count = numberAttribute(node, 'k') ?? input(1).data?.[0];
    const kept = typeof count === 'number' ? count : symbols.size();
    const source = input(0).dims;
    const axis = normalAxis(numberAttribute(node, 'axis') ?? -1, source?.length ?? 0);
    const dims = source?.map((size, at) => (at === axis ? kept : size));
    return [{ dims }, { type: 'int64', dims }];
  },
};
