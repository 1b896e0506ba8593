// Liang et al., "RITA: Group Attention is All You Need for Timeseries Analytics", 2023, §3 and appendix A.
import { ModelBuilder } from '../builder/builder.js';
import type { Model } from '../builder/model.js';
import type { Value } from '../builder/value.js';
import { UsageError } from '../common/errors.js';
import { type AttentionChoice, Layers } from './layers.js';
import type { Weights } from './weights.js';

export interface RitaConfig {
  /** Of the series. */
  channels: number;
  width?: number;
  heads?: number;
  layers?: number;
  /** Of the feed-forward layers. The default is 4 · width. */
  hidden?: number;
  /** The steps that one token sees. Odd, so that each step has a token centred on it. */
  kernel?: number;
  /** The steps that one token of the imputer writes. Odd too, and by default `kernel`. */
  decoderKernel?: number;
  attention?: AttentionChoice;
}

function withDefaults(config: RitaConfig): Required<RitaConfig> {
  const { channels, width = 64, heads = 2, layers = 8, hidden = 4 * width, kernel = 5 } = config;
  const { decoderKernel = kernel, attention = { op: 'GroupSoftmax' } } = config;
  if (width % heads || kernel % 2 !== 1 || decoderKernel % 2 !== 1)
    throw new UsageError('RITA needs a width that the heads divide, and odd kernels');
  return { channels, width, heads, layers, hidden, kernel, decoderKernel, attention };
}

/** `series` `[batch, steps, channels]` to `probabilities` `[batch, classes]`. */
export function ritaClassifier(weights: Weights, config: RitaConfig & { classes: number }): Model {
  const [net, sizes] = [new Layers(new ModelBuilder(), weights), withDefaults(config)];
  const tokens = embed(net, sizes);
  const cls = net.weight('cls', sizes.width).expand([tokens.dim(0), 1, sizes.width]);
  const summary = encode(net, net.b.concat([cls, tokens], 1), sizes).gather(0, 1);
  net.b.output('probabilities', net.linear('classifier', summary, sizes.width, config.classes).softmax(), [
    'batch',
    config.classes,
  ]);
  return net.b.finish();
}

/** `series`, scaled to be non-negative and with −1 at hidden steps, to `imputed` of the same shape. */
export function ritaImputer(weights: Weights, config: RitaConfig): Model {
  const [net, sizes] = [new Layers(new ModelBuilder(), weights), withDefaults(config)];
  const { channels, width, decoderKernel: kernel } = sizes;
  const states = encode(net, embed(net, sizes), sizes).transpose(0, 2, 1);
  const filters = [net.weight('decoder.weight', width, channels, kernel), net.weight('decoder.bias', channels)];
  const series = states.apply('ConvTranspose', filters, centred(kernel)).transpose(0, 2, 1);
  net.b.output('imputed', series, ['batch', 'steps', channels]);
  return net.b.finish();
}

const centred = (kernel: number): { pads: number[] } => ({ pads: [kernel >> 1, kernel >> 1] });

function embed(net: Layers, { channels, width, kernel }: Required<RitaConfig>): Value {
  const series = net.b.input('series', 'float32', ['batch', 'steps', channels]);
  const filters = [net.weight('embedding.weight', width, channels, kernel), net.weight('embedding.bias', width)];
  return series.transpose(0, 2, 1).apply('Conv', filters, centred(kernel)).transpose(0, 2, 1);
}

function encode(net: Layers, x: Value, { width, heads, layers, hidden, attention }: Required<RitaConfig>): Value {
  for (let index = 0; index < layers; index++) {
    const name = `layers.${index}`;
    x = net.norm(
      `${name}.attention_norm`,
      x.add(net.selfAttention(`${name}.attention`, x, width, heads, attention)),
      width,
    );
    x = net.norm(`${name}.feed_forward_norm`, x.add(net.feedForward(`${name}.feed_forward`, x, width, hidden)), width);
  }
  return x;
}
