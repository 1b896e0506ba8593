import type { Values } from '../../inner/bucket-sums/attributes.js';
import { type HashTables, sumBuckets } from '../primitives/buckets.js';
import { describe, reject, viewAs } from '../tensors.js';
import type { Call } from './driver.js';
import { requirePadding } from './key-padding.js';

const mostHashes = 1024;

export function BucketSums(call: Call, values: Values): void {
  const { q, k, v } = call.attention;
  requirePadding(call.operands);
  if (q.columns < 1 || q.columns > mostHashes) reject('the hash count', `1 to ${mostHashes}`, q.columns);
  const tables = { buckets: 2 ** values.bits, heads: k.heads === v.heads ? k.heads : q.heads };
  sumBuckets(call.gpu, call.attention, { ...tables, ...stateOf(call, values) });
}

function stateOf({ operands, addOutput }: Call, { bits, causal }: Values): Pick<HashTables, 'past' | 'next'> {
  const [{ batch, k, v }, past] = [operands, operands.get('past_tables', ['float32'])];
  if (!past) return {};
  if (!causal) reject('attribute causal', '1 with state', 0);
  if (v.heads !== k.heads) reject('the head count of V', `K's ${k.heads} with state`, v.heads);
  const dims = [batch, k.heads, k.columns * 2 ** bits, v.columns];
  if (`${past.dims}` !== `${dims}`) {
    operands.rejectShape('past_tables', `[batch, key heads, hashes * 2^bits, value channels] = ${describe(dims)}`);
  }
  return { past: viewAs(past, dims), next: viewAs(addOutput('float32', dims), dims) };
}
