// Lingle, "Transformer-VQ: Linear-Time Transformers via Vector Quantization", 2024, Definition 3.1 and appendix C. The
// classifier is that of the paper's small model: untied, and without a norm before it.
import { type DeclaredDim, ModelBuilder } from '../builder/builder.js';
import type { Model } from '../builder/model.js';
import { product, type Tensor } from '../builder/onnx/tensor.js';
import type { Value } from '../builder/value.js';
import { UsageError } from '../common/errors.js';
import { callWithState } from '../ops/core/call.js';
import type { Inputs } from '../ops/core/definition.js';
import { VQAttn } from '../ops/methods/vq-attn/index.js';
import { Layers, streamNames } from './layers.js';
import type { Weights } from './weights.js';

export interface TransformerVqConfig {
  vocabulary: number;
  width?: number;
  /** Gated attention units. Two take the place of one transformer layer. */
  layers?: number;
  keyWidth?: number;
  /** The default is 2 · width. */
  valueWidth?: number;
  codes?: number;
  block?: number;
  /** Queries and keys are each divided by its root. The default is √keyWidth. */
  tau?: number;
  /** Adds the inputs `past.N.keys`, `.values`, `.counts` and `.length`, and the outputs `present.N.keys` and so on. */
  streaming?: boolean;
}

type Sizes = Required<TransformerVqConfig>;

function withDefaults(config: TransformerVqConfig): Sizes {
  const { vocabulary, width = 768, layers = 48, keyWidth = 128, codes = 512, block = 512 } = config;
  const { valueWidth = 2 * width, tau = Math.sqrt(keyWidth), streaming = false } = config;
  if (width % 2) throw new UsageError('Transformer-VQ needs an even width');
  return { vocabulary, width, layers, keyWidth, valueWidth, codes, block, tau, streaming };
}

/** `tokens`, int64 `[batch, length]`, to `logits` `[batch, length, vocabulary]`. */
export function transformerVq(weights: Weights, config: TransformerVqConfig): Model {
  const [net, sizes] = [new Layers(new ModelBuilder(), weights), withDefaults(config)];
  const { vocabulary, width, layers, block } = sizes;
  const distances = net.b.weight('sinusoids', sinusoids(block + 1, width));
  let x = net.weight('embedding.weight', vocabulary, width).gather(net.b.input('tokens', 'int64', ['batch', 'length']));
  for (let layer = 0; layer < layers; layer++) x = x.add(gatedUnit(net, layer, x, distances, sizes));
  net.b.output('logits', net.linear('classifier', x, width, vocabulary, { bias: false }), [
    'batch',
    'length',
    vocabulary,
  ]);
  return net.b.finish();
}

/** As `new ort.Tensor(type, data, dims)` takes it. */
interface StartTensor {
  type: 'float32' | 'int64';
  dims: readonly number[];
  data: Float32Array | BigInt64Array;
}

/** The state inputs of the streaming form before the first token. */
export function transformerVqStart(config: TransformerVqConfig, batch = 1): Record<string, StartTensor> {
  const sizes = withDefaults(config);
  const start: Record<string, StartTensor> = {};
  for (let layer = 0; layer < sizes.layers; layer++) {
    for (const { input, type } of VQAttn.state!.tensors) {
      const dims = [batch, ...stateDims(sizes)[input]];
      start[streamNames(layer, input).past] =
        type === 'int64'
          ? { type, dims, data: new BigInt64Array(product(dims)) }
          : { type: 'float32', dims, data: new Float32Array(product(dims)) };
    }
  }
  return start;
}

/** Without the batch axis. */
function stateDims({ codes, block, keyWidth, valueWidth }: Sizes): Record<string, number[]> {
  const rows = codes + 2 * block;
  return {
    past_keys: [1, rows, keyWidth],
    past_values: [1, rows, valueWidth],
    past_counts: [1, codes],
    past_length: [],
  };
}

function gatedUnit(net: Layers, layer: number, x: Value, distances: Value, sizes: Sizes): Value {
  const [name, { width, keyWidth, valueWidth, codes, tau }] = [`layers.${layer}`, sizes];
  const project = (part: string, from: Value, outputs: number, inputs = width): Value =>
    net.linear(`${name}.${part}`, from, inputs, outputs, { bias: false });
  const normed = rmsNorm(x).mul(net.weight(`${name}.norm.weight`, width));
  const [Q, K] = ['query', 'key'].map((part) =>
    rmsNorm(project(part, normed, keyWidth))
      .div(Math.sqrt(tau))
      .unsqueeze(1),
  );
  const [V, gate] = ['value', 'gate'].map((part) => silu(project(part, normed, valueWidth)));
  const inputs = {
    Q,
    K,
    V: V.unsqueeze(1),
    codebook: net.weight(`${name}.codebook`, codes, keyWidth).unsqueeze(0),
    // As in Transformer-XL, each query meets a projected sinusoid of the distance.
    local_bias: Q.matmul(project('position', distances, keyWidth).transpose(1, 0)),
  };
  return project('output', attend(net.b, layer, inputs, sizes).squeeze(1).mul(gate), width, valueWidth);
}

function attend(b: ModelBuilder, layer: number, inputs: Inputs<Value>, sizes: Sizes): Value {
  const { codes, block, streaming } = sizes;
  const state = streaming ? VQAttn.state!.tensors : [];
  const dims = (input: string): DeclaredDim[] => ['batch', ...stateDims(sizes)[input]];
  const past = state.map(({ input, type }) => [input, b.input(streamNames(layer, input).past, type, dims(input))]);
  const settings = { codes, block, quantize: 1, causal: 1, scale: 1 };
  const outputs = callWithState(VQAttn, { ...inputs, ...Object.fromEntries(past) }, settings);
  for (const { input, output } of state) b.output(streamNames(layer, input).present, outputs[output], dims(input));
  return outputs.O;
}

const rmsNorm = (x: Value): Value => x.div(x.mul(x).mean(-1).add(1e-6).apply('Sqrt'));
const silu = (x: Value): Value => x.mul(x.apply('Sigmoid'));

/** A row for each distance: sines, then cosines, with wavelengths from 2π towards 2π · 10⁵. */
function sinusoids(distances: number, width: number): Tensor {
  const half = width / 2;
  const data = Float32Array.from({ length: distances * width }, (_, index) => {
    const angle = Math.floor(index / width) * 1e5 ** (-(index % half) / half);
    return index % width < half ? Math.sin(angle) : Math.cos(angle);
  });
  return { type: 'float32', dims: [distances, width], data };
}
