import { numberAttribute } from '../onnx/attributes.js';
import { type ElementType, isInteger, typeOfCode } from '../onnx/element-type.js';
import { broadcast, elementAt, type Facts, forOps, type Rule, type RuleContext, tabulate } from './facts.js';
import { foldElement } from './fold.js';
import { divideExactly, isNonNegative, type Sym } from './symbolic.js';

function elementwise(context: RuleContext, type: ElementType | undefined, count = context.node.input.length): Facts {
  const inputs = Array.from({ length: count }, (_, index) => context.input(index));
  const element = (index: number[]): Sym | undefined => {
    const operands = inputs.map((input) => elementAt(input, index));
    if (!operands.every((operand) => operand !== undefined)) return undefined;
    const opType = context.node.opType === 'CastLike' ? 'Cast' : context.node.opType;
    const folded = opType === 'Mod' ? remainder(operands) : foldElement(opType, operands, type);
    if (folded !== undefined || !(isInteger(type) || type === 'bool')) return folded;
    const staysNonNegative = ['Div', 'Mod', 'Min', 'Max'].includes(opType) && operands.every(isNonNegative);
    return context.symbols.derived(`${opType} ${type}`, operands, staysNonNegative);
  };
  return { ...tabulate(resultDims(context, inputs), element), type };
}

/** An operand of unknown rank leaves the shape of the others, if the result's readers allow no higher rank. */
function resultDims({ symbols, highestRank }: RuleContext, inputs: Facts[]): Sym[] | undefined {
  const shapes = inputs.map(({ dims }) => dims).filter((dims) => dims !== undefined);
  if (shapes.length === inputs.length) return broadcast(shapes);
  const known = broadcast([[], ...shapes])!;
  if (!known.length || highestRank() !== known.length) return undefined;
  return known.map((size) => (size === 1 ? symbols.size() : size));
}

/** Only the cases in which both of Mod's conventions agree. */
function remainder([x = NaN, y = NaN]: Sym[]): Sym | undefined {
  if (typeof x === 'number' && typeof y === 'number' && x >= 0 && y > 0) return x % y;
  return divideExactly(x, y) === undefined ? undefined : 0;
}

const firstKnownType = ({ node, input }: RuleContext, from = 0): ElementType | undefined =>
  node.input.map((_, index) => input(index).type).find((type, index) => type && index >= from);

/** Their first output has the type and shape of their first input. */
export const sameShapeOps = (
  'Relu LeakyRelu Elu Selu Celu Gelu Mish Swish Sigmoid HardSigmoid HardSwish Softplus Softsign Tanh Erf Sin Cos ' +
  'Tan Atan Asin Acos Sinh Cosh Asinh Acosh Atanh Shrink ThresholdedRelu ' +
  'Round Sign Clip Softmax LogSoftmax Hardmax CumSum Trilu BitwiseNot Dropout RotaryEmbedding LRN ' +
  'LayerNormalization RMSNormalization SimplifiedLayerNormalization BatchNormalization InstanceNormalization ' +
  'GroupNormalization LpNormalization MeanVarianceNormalization ScatterND ScatterElements Scatter TensorScatter ' +
  'ReverseSequence com.microsoft.Gelu com.microsoft.FastGelu com.microsoft.BiasGelu com.microsoft.QuickGelu ' +
  'com.microsoft.RotaryEmbedding com.microsoft.GroupNorm ' +
  'CumProd Affine Scale ScaledTanh ParametricSoftplus ImageScaler com.microsoft.MRotaryEmbedding com.microsoft.Trilu ' +
  'com.microsoft.Inverse com.microsoft.MoE com.microsoft.QMoE com.microsoft.BiasAdd com.microsoft.BiasSoftmax ' +
  'com.microsoft.QLinearSigmoid com.microsoft.QLinearLeakyRelu com.microsoft.QLinearSoftmax'
).split(' ');

const sameShape: Rule = ({ input }) => ({ dims: input(0).dims });

export const elementwiseRules: Record<string, Rule> = {
  ...forOps(
    'Identity Neg Abs Sqrt Exp Log Floor Ceil Reciprocal Add Sub Mul Div Mod Sum Mean Min Max PRelu ' +
      'BitwiseAnd BitwiseOr BitwiseXor BitShift',
    (context) => elementwise(context, firstKnownType(context)),
  ),
  ...forOps('Not And Or Xor Equal Less Greater LessOrEqual GreaterOrEqual IsNaN IsInf', (context) =>
    elementwise(context, 'bool'),
  ),
  Pow: (context) => elementwise(context, context.input(0).type),
  Where: (context) => elementwise(context, firstKnownType(context, 1)),
  Cast: (context) => elementwise(context, typeOfCode(numberAttribute(context.node, 'to'))),
  CastLike: (context) => elementwise(context, context.input(1).type, 1),

  ...forOps(sameShapeOps.join(' '), sameShape),
  ...forOps('RandomNormalLike RandomUniformLike Bernoulli', ({ node, input }) => ({
    dims: input(0).dims,
    type: typeOfCode(numberAttribute(node, 'dtype')) ?? input(0).type,
  })),
  ...forOps('com.microsoft.QLinearAdd com.microsoft.QLinearMul', ({ input }) => ({
    dims: broadcast([input(0).dims, input(3).dims]),
  })),
  'com.microsoft.QLinearWhere': ({ input }) => ({
    dims: broadcast([input(0).dims, input(1).dims, input(4).dims]),
    type: input(1).type,
  }),
  'com.microsoft.SkipGroupNorm': ({ input }) => [{ dims: input(0).dims }, { dims: input(0).dims }],
  ...forOps('com.microsoft.SkipLayerNormalization com.microsoft.SkipSimplifiedLayerNormalization', ({ input }) => {
    const { dims } = input(0);
    return [{ dims }, {}, {}, { dims }];
  }),
  ...forOps('QuantizeLinear com.microsoft.QuantizeLinear', ({ node, input }) => ({
    dims: input(0).dims,
    type: node.input[2] ? input(2).type : (typeOfCode(numberAttribute(node, 'output_dtype')) ?? 'uint8'),
  })),
  ...forOps('DequantizeLinear com.microsoft.DequantizeLinear', ({ node, input }) => ({
    dims: input(0).dims,
    type: typeOfCode(numberAttribute(node, 'output_dtype')) ?? input(1).type,
  })),
  DynamicQuantizeLinear: ({ input }) => [
    { type: 'uint8', dims: input(0).dims },
    { type: 'float32', dims: [] },
    { type: 'uint8', dims: [] },
  ],
};
