// Shape inference that knows just what it knew when plans had format 1. It decides how sites are numbered, so it must
// not learn anything: a rule that is improved gets its former limit here.
import { numberAttribute, stringAttribute } from '../onnx/attributes.js';
import { typeOfCode } from '../onnx/element-type.js';
import { type NodeProto, opName, toNumber } from '../onnx/proto.js';
import { allStatic, type Facts, forOps, type Rule, type RuleContext } from './facts.js';
import { Inference } from './inference.js';

const microsoftOps = `FusedMatMul DynamicQuantizeMatMul MatMulIntegerToFloat MatMulNBits MatMulBnb4 FusedConv Gelu
  FastGelu BiasGelu QuickGelu RotaryEmbedding GroupNorm EmbedLayerNormalization SkipLayerNormalization
  SkipSimplifiedLayerNormalization QuantizeLinear DequantizeLinear`;
const standardOps = `MatMul Einsum Gemm MatMulInteger ReduceSum ReduceMean ReduceMax ReduceMin ReduceProd ReduceL1
  ReduceL2 ReduceSumSquare ReduceLogSumExp ArgMax ArgMin Conv ConvInteger MaxPool AveragePool LpPool GlobalAveragePool
  GlobalMaxPool Identity Neg Abs Sqrt Exp Log Floor Ceil Reciprocal Add Sub Mul Div Mod Sum Mean Min Max PRelu
  BitwiseAnd BitwiseOr BitwiseXor Not And Or Xor Equal Less Greater LessOrEqual GreaterOrEqual IsNaN IsInf Pow Where
  Cast CastLike Relu LeakyRelu Elu Selu Celu Gelu Mish Swish Sigmoid HardSigmoid HardSwish Softplus Softsign Tanh Erf
  Sin Cos Tan Atan Asin Acos Sinh Cosh Asinh Acosh Atanh Shrink ThresholdedRelu Round Sign Clip Softmax LogSoftmax
  Hardmax CumSum Trilu BitwiseNot Dropout RotaryEmbedding LRN LayerNormalization RMSNormalization
  SimplifiedLayerNormalization BatchNormalization InstanceNormalization GroupNormalization LpNormalization
  MeanVarianceNormalization ScatterND ScatterElements Scatter TensorScatter ReverseSequence QuantizeLinear
  DequantizeLinear DynamicQuantizeLinear Reshape Concat Split Gather Range Shape Size ConstantOfShape Expand Tile
  Flatten Unsqueeze Squeeze Transpose Slice Pad GatherElements GatherND NonZero EyeLike SplitToSequence
  SequenceConstruct SequenceAt If`;
const knownOps = new Set([
  ...standardOps.split(/\s+/),
  ...microsoftOps.split(/\s+/).map((op) => `com.microsoft.${op}`),
]);

const rankOnly = forOps(
  'ConvTranspose Resize Upsample DepthToSpace SpaceToDepth GridSample TopK',
  ({ input, symbols }) => ({ dims: input(0).dims?.map(() => symbols.size()) }),
);

function repeatsLabel(einsum: NodeProto): boolean {
  const [operands] = (stringAttribute(einsum, 'equation') ?? '').split('->');
  return /([a-z])[^,]*\1/.test(operands) || /([A-Z])[^,]*\1/.test(operands);
}

/** Today's rule, less what it has learnt. */
function limited(rule: Rule, context: RuleContext): ReturnType<Rule> {
  const { node, input, ints, symbols } = context;
  const op = node.opType;
  if (/^(Reduce|Squeeze|Unsqueeze)/.test(op)) {
    const axes = ints('axes', 1);
    if (axes === null || (axes && !allStatic(axes))) return {};
  }
  if (['Transpose', 'EmbedLayerNormalization'].includes(op) && !input(0).dims) return {};
  if (op === 'Einsum' && (node.input.length !== 2 || repeatsLabel(node))) return {};

  const result = rule({ ...context, highestRank: () => undefined });
  if (!op.endsWith('Pool')) return result;
  const [{ dims } = {}] = [result ?? {}].flat();
  const roundsUp = numberAttribute(node, 'ceil_mode');
  return { dims: dims?.map((size, axis) => (roundsUp && axis > 1 ? symbols.size() : size)) };
}

/** Where it has no rule, it believes the main graph's annotations, and does not look at a value's readers. */
export class LegacyInference extends Inference {
  override readonly isLegacy = true;

  override claims(): number[] {
    return [];
  }

  override declaredSize(): undefined {
    return undefined;
  }

  protected override ruleFor(node: NodeProto): Rule | undefined {
    const op = opName(node);
    if (Object.hasOwn(rankOnly, op)) return rankOnly[op];
    const rule = super.ruleFor(node);
    if (Object.values(this.moreRules).includes(rule!)) return rule;
    return rule && knownOps.has(op) ? (context) => limited(rule, context) : undefined;
  }

  protected override completed(name: string, facts: Facts = {}): Facts {
    if (facts.type && facts.dims) return facts;
    const declared = this.declared.get(name)?.type?.tensorType;
    const dims = declared?.shape?.dim?.map(({ dimValue, dimParam }) =>
      !this.outer && toNumber(dimValue) > 0 ? toNumber(dimValue) : this.symbols.size(dimParam),
    );
    return { ...facts, type: facts.type ?? typeOfCode(declared?.elemType), dims: facts.dims ?? dims };
  }
}
