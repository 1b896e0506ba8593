// A pre-norm encoder and decoder around any operator that fits.
import { ModelBuilder } from '../builder/builder.js';
import { mergeHeads, splitHeads } from '../builder/layers.js';
import type { Model } from '../builder/model.js';
import type { Value } from '../builder/value.js';
import { UsageError } from '../common/errors.js';
import type { Settings } from '../ops/core/attributes.js';
import { callWithState } from '../ops/core/call.js';
import type { Operator } from '../ops/core/definition.js';
import { findOperator } from '../ops/index.js';
import { Layers, streamNames } from './layers.js';
import { attendedResiduals, summedResiduals } from './residuals.js';
import type { Weights } from './weights.js';

/** What an operator's further inputs can be made of. Names are those of weights, within the layer's attention. */
export interface LayerContext {
  /** The normalised input, `[batch, tokens, width]`. */
  x: Value;
  weight(name: string, ...dims: number[]): Value;
  /** A linear layer of `x`, as `[batch, heads, tokens, channels]`. */
  project(name: string, heads: number, channels: number): Value;
  /** Such a tensor, after the tokens of earlier runs if the model keeps a cache. */
  cached(name: string, value: Value): Value;
}

export interface LayerAttention {
  op: string;
  set?: Settings;
  /** The operator's learned inputs. These may also take the place of Q, K or V. */
  inputs?(layer: LayerContext): Record<string, Value>;
}

export interface TransformerConfig {
  vocabulary: number;
  width: number;
  heads: number;
  keyHeads?: number;
  layers: number;
  /** Of the feed-forward layers. The default is 4 · width. */
  hidden?: number;
  /** The length of a table of learned positions, if there is one. */
  positions?: number;
  /** For all layers, or by layer. The default is `FlashAttn`. */
  attention?: LayerAttention | ((layer: number) => LayerAttention);
  /** If set, `DepthAttn` replaces the residual sums, in blocks of this many sublayers. 1 is its full form. */
  depthBlock?: number;
}

/** `tokens` `[batch, length]`, and if `padded` a bool `mask` of that shape, to `states` `[batch, length, width]`. */
export function encoder(weights: Weights, config: TransformerConfig & { padded?: boolean }): Model {
  const net = new Layers(new ModelBuilder(), weights);
  net.b.output('states', transform(net, config, false), ['batch', 'length', config.width]);
  return net.b.finish();
}

/** `tokens` to `logits`. If `streaming`, each run continues from the state or cache that the last one gave. */
export function decoder(weights: Weights, config: TransformerConfig & { streaming?: boolean }): Model {
  const [net, { width, vocabulary }] = [new Layers(new ModelBuilder(), weights), config];
  const logits = net.linear('classifier', transform(net, config, true), width, vocabulary, { bias: false });
  net.b.output('logits', logits, ['batch', 'length', vocabulary]);
  return net.b.finish();
}

type Config = TransformerConfig & { padded?: boolean; streaming?: boolean };

function transform(net: Layers, config: Config, causal: boolean): Value {
  const { width, heads, keyHeads = heads, hidden = 4 * width, attention = { op: 'FlashAttn' }, depthBlock } = config;
  if (width % heads || heads % keyHeads)
    throw new UsageError('heads must divide width, and keyHeads must divide heads');
  const embedding = embed(net, config);
  const mask = config.padded ? net.b.input('mask', 'bool', ['batch', 'length']).unsqueeze(1, 2) : undefined;
  const residuals = depthBlock ? attendedResiduals(net, embedding, width, depthBlock) : summedResiduals(embedding);
  const inputOf = (name: string): Value => net.norm(`${name}_norm`, residuals.read(name), width);

  for (let index = 0; index < config.layers; index++) {
    const [first, second] = [`layers.${index}.attention`, `layers.${index}.feed_forward`];
    const choice = typeof attention === 'function' ? attention(index) : attention;
    residuals.add(attend(net, config, { name: first, index, x: inputOf(first), mask, causal }, choice));
    residuals.add(net.feedForward(second, inputOf(second), width, hidden));
  }
  return inputOf('final');
}

function embed(net: Layers, { vocabulary, width, positions, streaming }: Config): Value {
  const tokens = net.b.input('tokens', 'int64', ['batch', 'length']);
  const words = net.weight('embedding.weight', vocabulary, width).gather(tokens);
  if (!positions) return words;
  const steps = net.b.range(tokens.dim(1));
  const places = streaming ? steps.add(net.b.input('start', 'int64', [1])) : steps;
  return words.add(net.weight('positions.weight', positions, width).gather(places));
}

interface Place {
  name: string;
  index: number;
  x: Value;
  mask?: Value;
  causal: boolean;
}

function attend(net: Layers, config: Config, { name, index, x, mask, causal }: Place, choice: LayerAttention): Value {
  const { width, heads, keyHeads = heads, streaming } = config;
  const operator = findOperator(choice.op);
  const carried = (streaming && operator.state?.tensors) || [];
  const past = (tensor: string, type: Value['type']): Value =>
    net.b.input(streamNames(index, tensor).past, type, anyOf(tensor));
  const present = (tensor: string, value: Value): void =>
    net.b.output(streamNames(index, tensor).present, net.b.copy(value), anyOf(tensor));

  const layer: LayerContext = {
    x,
    weight: (part, ...dims) => net.weight(`${name}.${part}`, ...dims),
    project: (part, count, channels) => splitHeads(net.linear(`${name}.${part}`, x, width, count * channels), count),
    cached(tensor, value) {
      if (!streaming || carried.length) return value;
      const all = net.b.concat([past(tensor, value.type), value], 2);
      present(tensor, all);
      return all;
    },
  };
  const own = choice.inputs?.(layer) ?? {};
  const inputs = {
    Q: own.Q ?? layer.project('query', heads, width / heads),
    K: own.K ?? layer.cached('key', layer.project('key', keyHeads, width / heads)),
    V: own.V ?? layer.cached('value', layer.project('value', keyHeads, width / heads)),
    mask,
    ...own,
    ...Object.fromEntries(carried.map(({ input, type }) => [input, past(input, type)])),
  };
  const outputs = callWithState(operator, inputs, { ...choice.set, ...direction(operator, causal) });
  for (const { input, output } of carried) present(input, outputs[output]);
  return net.linear(`${name}.output`, mergeHeads(outputs.O), width, width);
}

/** State is shaped like tokens, but for the counters. */
const anyOf = (tensor: string): undefined[] => Array({ past_length: 1, past_counts: 3 }[tensor] ?? 4).fill(undefined);

function direction({ name, causal: offered, attributes }: Operator, causal: boolean): Settings {
  if (name === 'DepthAttn') throw new UsageError('DepthAttn replaces the residual sums: set depthBlock');
  if (offered === (causal ? 'never' : 'always')) {
    throw new UsageError(`${name} is ${offered} causal, so it does not fit ${causal ? 'a decoder' : 'an encoder'}`);
  }
  return 'causal' in attributes ? { causal: Number(causal) } : {};
}
