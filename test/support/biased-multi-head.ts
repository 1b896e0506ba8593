// MultiHeadAttention nodes whose attention_bias the rewriter takes apart, with a batch of three.
import { ModelBuilder } from '../../index.js';
import { seeded, tensor } from './random.js';

const biases = {
  'a bias expanded to the heads': ({ table }) => table,
  'padding as a bias': ({ real }) => real.where(0, -10000),
  'padding added to a bias': ({ table, real }) => table.add(real.where(0, -10000)),
};

function modelWith(biasOf) {
  const b = new ModelBuilder();
  const [q, k, v] = ['q', 'k', 'v'].map((name) => b.input(name, 'float32', ['batch', 'tokens', 16]));
  const table = b.input('table', 'float32', ['batch', 1, 'tokens', 'tokens']);
  const real = b.input('pad', 'int64', ['batch', 'tokens']).cast('bool').unsqueeze(1, 2);
  const [y] = b.node({
    domain: 'com.microsoft',
    opType: 'MultiHeadAttention',
    inputs: [q, k, v, undefined, undefined, biasOf({ table, real }).expand([1, 2, q.dim(1), 1])],
    attributes: { num_heads: 2 },
    outputs: ['float32'],
  });
  b.output('y', y);
  return b.finish();
}

function feedsFor() {
  const random = seeded(1);
  return {
    ...Object.fromEntries(['q', 'k', 'v'].map((name) => [name, random.floats([3, 5, 16])])),
    table: random.floats([3, 1, 5, 5]),
    pad: tensor('int64', [3, 5], (entry, key) => key < 5 - entry),
  };
}

export const biasedMultiHeads = () =>
  Object.entries(biases).map(([name, biasOf]) => ({ name, model: modelWith(biasOf), feeds: feedsFor() }));

/** Its bias has neither batch nor heads, until the rewriter adds the padding to it. */
export function causalPaddedMultiHead() {
  const b = new ModelBuilder();
  const [q, k, v] = ['q', 'k', 'v'].map((name) => b.input(name, 'float32', ['batch', 'tokens', 16]));
  const table = b.input('table', 'float32', [1, 1, 'tokens', 'tokens']);
  const real = b.input('pad', 'int64', ['batch', 'tokens']).cast('int32');
  const [y] = b.node({
    domain: 'com.microsoft',
    opType: 'MultiHeadAttention',
    inputs: [q, k, v, undefined, real, table],
    attributes: { num_heads: 2, unidirectional: 1 },
    outputs: ['float32'],
  });
  b.output('y', y);
  const feeds = { ...feedsFor(), table: seeded(2).floats([1, 1, 5, 5]) };
  return { name: 'a causal node with padding and one bias for all', model: b.finish(), feeds };
}
