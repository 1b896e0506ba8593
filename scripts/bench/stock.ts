// Single attention layers, as stock ORT runs them.
import { Tensor } from 'onnxruntime-node';
import { lowest } from '../../builder/onnx/element-type.js';
import { type Model, ModelBuilder, type Value } from '../../index.js';

export const [heads, channels] = [8, 64];

export interface Layer {
  model: Model;
  feeds: Record<string, Tensor>;
}

/** Normal numbers, the same each time. Dense kernels take the same time on any. */
export function noise(dims: number[], seed: number): Tensor {
  let state = seed + 1;
  const uniform = (): number => ((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) + 0.5) / 2 ** 32;
  const data = new Float32Array(dims.reduce((a, b) => a * b));
  for (let i = 0; i < data.length; i++)
    data[i] = Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  return new Tensor('float32', data, dims);
}

/** A model with an input for each feed, and the outputs that `build` gives. */
export function layer(feeds: Layer['feeds'], build: (inputs: Record<string, Value>) => Value | Value[]): Layer {
  const b = new ModelBuilder();
  const inputs = Object.entries(feeds).map(([name, { type, dims }]) => [name, b.input(name, type, dims)]);
  [build(Object.fromEntries(inputs))].flat().forEach((output, index) => b.output(`y${index}`, output));
  return { model: b.finish(), feeds };
}

export function qkv(queries: number, keys = queries): Layer['feeds'] {
  const [Q, K, V] = [queries, keys, keys].map((tokens, seed) => noise([1, heads, tokens, channels], seed));
  return { Q, K, V };
}

/** The same numbers as `[1, tokens, heads · channels]`, the layout that the fused operators take. */
function packedQkv(queries: number, keys = queries): Layer['feeds'] {
  const packed = Object.entries(qkv(queries, keys)).map(([name, x]) => [
    name,
    x.reshape([1, x.dims[2], heads * channels]),
  ]);
  return Object.fromEntries(packed);
}

export function causalMask(tokens: number): Tensor {
  const mask = new Float32Array(tokens * tokens);
  for (let i = 0; i < tokens; i++) mask.fill(lowest('float32'), i * tokens + i + 1, (i + 1) * tokens);
  return new Tensor('float32', mask, [1, 1, tokens, tokens]);
}

export function unfusedWithMask(tokens: number): Layer {
  return layer({ ...qkv(tokens), mask: causalMask(tokens) }, ({ Q, K, V, mask }) =>
    Q.matmul(K.transpose(0, 1, 3, 2))
      .div(Math.sqrt(channels))
      .add(mask)
      .softmax()
      .matmul(V),
  );
}

const [rows, side, steps] = [768, 384, 60];
export const matMulChainWork = steps * rows * side ** 2;

/** ORT's best rate: it packs the weights beforehand, and everything stays in the cache. One large product is slower. */
export function matMulChain(): Layer {
  const data = (noise([side, side], 1).data as Float32Array).map((x) => x / Math.sqrt(side));
  return layer({ X: noise([rows, side], 0) }, ({ X }) => {
    const weights = X.builder.constant({ type: 'float32', dims: [side, side], data });
    return Array.from({ length: steps }).reduce<Value>((x) => x.matmul(weights), X);
  });
}

export function multiHeadAttention(queries: number, keys = queries): Layer {
  return layer(packedQkv(queries, keys), ({ Q, K, V }) =>
    Q.builder.node({
      domain: 'com.microsoft',
      opType: 'MultiHeadAttention',
      inputs: [Q, K, V],
      attributes: { num_heads: heads },
      outputs: ['float32'],
    }),
  );
}

/** Causal by definition. It must compute the cache, but need not return it. */
export function groupQueryAttention(tokens: number): Layer {
  const [last, total] = [tokens - 1, tokens].map((count) => new Tensor('int32', [count], [1]));
  return layer({ ...packedQkv(tokens), last, total }, ({ Q, K, V, last, total }) => {
    const [output] = Q.builder.node({
      domain: 'com.microsoft',
      opType: 'GroupQueryAttention',
      inputs: [Q, K, V, undefined, undefined, last, total],
      attributes: { num_heads: heads, kv_num_heads: heads },
      outputs: ['float32', 'float32', 'float32'],
    });
    return output;
  });
}
