// The usual parts of a transformer, spelled so that ORT's optimiser fuses them.
import type { Value } from './value.js';

/** `weight` is `[inputs, outputs]`. */
export function linear(x: Value, weight: Value, bias?: Value): Value {
  return bias ? x.matmul(weight).add(bias) : x.matmul(weight);
}

export function layerNorm(x: Value, gain: Value, bias: Value, epsilon = 1e-5): Value {
  if (x.builder.opset >= 17) return x.apply('LayerNormalization', [gain, bias], { epsilon: { float: epsilon } });
  const centred = x.sub(x.mean(-1));
  const deviation = centred.apply('Pow', [2]).mean(-1).add(epsilon).apply('Sqrt');
  return centred.div(deviation).mul(gain).add(bias);
}

export function gelu(x: Value): Value {
  return x.mul(x.div(Math.SQRT2).apply('Erf').add(1)).mul(0.5);
}

/** `[batch, tokens, heads · channels]` to `[batch, heads, tokens, channels]`. */
export function splitHeads(x: Value, heads: number): Value {
  return x.reshape([0, 0, heads, -1]).transpose(0, 2, 1, 3);
}

export function mergeHeads(x: Value): Value {
  return x.transpose(0, 2, 1, 3).reshape([0, 0, -1]);
}
