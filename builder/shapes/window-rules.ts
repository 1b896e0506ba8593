// Convolutions, pools and resampling, also in the layouts that ORT's optimiser and quantiser write.
import { intsAttribute, numberAttribute, stringAttribute } from '../onnx/attributes.js';
import { allStatic, type Facts, forOps, type Rule, type RuleContext } from './facts.js';
import { add, divideExactly, multiply, type Sym } from './symbolic.js';

type Dims = readonly Sym[];

/** The shape of a result from that of the first input, both as `[batch, channels, ...spatial]`. */
type ImageRule = (context: RuleContext, dims: Dims) => Dims;

const channelsFirst = (dims: Dims): Dims => [dims[0], dims.at(-1)!, ...dims.slice(1, -1)];
const channelsLast = (dims: Dims): Dims => [dims[0], ...dims.slice(2), dims[1]];
const hasChannelsLast = ({ node }: RuleContext): boolean =>
  node.opType.startsWith('Nhwc') || !!numberAttribute(node, 'channels_last');

function onImage(rule: ImageRule): (context: RuleContext) => Facts {
  return (context) => {
    const { dims } = context.input(0);
    if (!dims || dims.length < 2) return {};
    return { dims: hasChannelsLast(context) ? channelsLast(rule(context, channelsFirst(dims))) : rule(context, dims) };
  };
}

/** The spatial sizes after a sliding window. */
function positions({ node, symbols }: RuleContext, dims: Dims, weights?: Dims): Sym[] {
  const kernel = intsAttribute(node, 'kernel_shape') ?? weights?.slice(2);
  const [strides, dilations, pads] = ['strides', 'dilations', 'pads'].map((name) => intsAttribute(node, name));
  const padsItself = stringAttribute(node, 'auto_pad')?.startsWith('SAME');
  return dims.slice(2).map((size, axis): Sym => {
    const width = kernel?.[axis];
    const stride = strides?.[axis] ?? 1;
    if (typeof width !== 'number' || numberAttribute(node, 'ceil_mode')) return symbols.size();
    const padding = (pads?.[axis] ?? 0) + (pads?.[axis + dims.length - 2] ?? 0);
    const span = add(size, stride - 1, padsItself ? 0 : padding - (width - 1) * (dilations?.[axis] ?? 1));
    if (typeof span === 'number') return Math.floor(span / stride);
    return divideExactly(span, stride) ?? symbols.derived('quotient', [span, stride]);
  });
}

const convolution = (weightsAt: number): ((context: RuleContext) => Facts) =>
  onImage((context, dims) => {
    const weights = context.input(weightsAt).dims;
    return [dims[0], weights?.[0] ?? context.symbols.size(), ...positions(context, dims, weights)];
  });

const pool = onImage((context, dims) => [dims[0], dims[1], ...positions(context, dims)]);

const transposedConvolution = onImage(({ node, input, symbols }, [batch, , ...spatial]) => {
  const channels = multiply(input(1).dims?.[1] ?? symbols.size(), numberAttribute(node, 'group') ?? 1);
  return [batch, channels, ...spatial.map(() => symbols.size())];
});

/** Only whole scales are worked out. */
function resize({ node, input, symbols }: RuleContext): Facts {
  const { dims } = input(0);
  const isPlain = !node.attribute.some(({ name }) => name === 'axes') && !input(1).data?.length;
  const keepsAspect = (stringAttribute(node, 'keep_aspect_ratio_policy') ?? 'stretch') !== 'stretch';
  const sizes = isPlain && !keepsAspect ? input(3).data : undefined;
  if (allStatic(sizes) && sizes.length === dims?.length) return { dims: sizes };
  const scales = isPlain ? input(2).data : undefined;
  const scaled = (size: Sym, axis: number): Sym =>
    Number.isInteger(scales?.[axis]) ? multiply(size, scales![axis]) : symbols.size();
  return { dims: dims?.map(scaled) };
}

export const windowRules: Record<string, Rule> = {
  ...forOps(
    'Conv DeformConv com.microsoft.FusedConv com.microsoft.NhwcConv com.microsoft.NhwcFusedConv ' +
      'com.microsoft.nchwc.Conv',
    convolution(1),
  ),
  ConvInteger: (context) => ({ ...convolution(1)(context), type: 'int32' }),
  ...forOps('QLinearConv com.microsoft.QLinearConv', (context) => ({
    ...convolution(3)(context),
    type: context.input(7).type,
  })),
  ...forOps('ConvTranspose com.microsoft.ConvTransposeWithDynamicPads', transposedConvolution),

  MaxPool(context) {
    const { dims } = pool(context);
    return [{ dims }, { type: 'int64', dims }];
  },
  ...forOps(
    'AveragePool LpPool com.microsoft.NhwcMaxPool com.microsoft.MaxpoolWithMask com.microsoft.QLinearAveragePool ' +
      'com.microsoft.nchwc.MaxPool com.microsoft.nchwc.AveragePool',
    pool,
  ),
  ...forOps(
    'GlobalAveragePool GlobalMaxPool GlobalLpPool com.microsoft.QLinearGlobalAveragePool ' +
      'com.microsoft.nchwc.GlobalAveragePool com.microsoft.nchwc.GlobalMaxPool',
    onImage((_, dims) => dims.map((size, axis) => (axis < 2 ? size : 1))),
  ),

  Resize: resize,
  ...forOps(
    'GridSample com.microsoft.GridSample',
    onImage(({ input, symbols }, dims) =>
      dims.map((size, axis) => (axis < 2 ? size : (input(1).dims?.[axis - 1] ?? symbols.size()))),
    ),
  ),
  ...forOps(
    'RoiAlign MaxRoiPool MaxUnpool com.microsoft.CropAndResize com.microsoft.nchwc.Upsample',
    onImage(({ symbols }, dims) => dims.map((size, axis) => (axis === 1 ? size : symbols.size()))),
  ),
  ...forOps(
    'DepthToSpace SpaceToDepth',
    onImage(({ symbols }, dims) => dims.map((size, axis) => (axis === 0 ? size : symbols.size()))),
  ),
  Upsample: ({ input, symbols }) => ({ dims: input(0).dims?.map(() => symbols.size()) }),

  // Between these two, the channels are padded to a multiple that depends on the CPU.
  'com.microsoft.nchwc.ReorderInput'(context) {
    const { dims } = context.input(0);
    if (!dims || dims.length < 2) return undefined;
    return { dims: (hasChannelsLast(context) ? channelsFirst(dims) : dims).with(1, context.symbols.size()) };
  },
  'com.microsoft.nchwc.ReorderOutput'(context) {
    const { dims } = context.input(0);
    if (!dims || dims.length < 2) return undefined;
    const unpadded = dims.with(1, numberAttribute(context.node, 'channels') ?? context.symbols.size());
    return { dims: hasChannelsLast(context) ? channelsLast(unpadded) : unpadded };
  },
};
