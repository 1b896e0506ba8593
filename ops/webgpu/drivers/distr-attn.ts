import type { DistrValues } from '../../methods/distr-attn/attributes.js';
import { ceilDiv, rowsOf } from '../engine/view.js';
import { attend } from '../primitives/attention/attend.js';
import { attendExactly, tokenSource } from '../primitives/attention/tokens.js';
import { mergeChannels, restoreOrder, sortChannels } from '../primitives/channel-groups.js';
import { approximate } from './approximation.js';
import type { Call } from './driver.js';

/** Each block of queries has keys of its own, so only one block's are kept. */
export function DistrAttn(call: Call, values: DistrValues): void {
  const { gpu, attention: a } = call;
  const { block, causal, seed, group_size: size } = values;
  const { heads, rows: queries, columns: channels } = a.q;
  if (queries <= block || !channels) return attendExactly(gpu, a);

  approximate(call, values, block, (live) => {
    const groups = ceilDiv(channels, size);
    const [q, k] = [gpu.workspace('queries', heads, block, groups), gpu.workspace('keys', heads, a.k.rows, groups)];
    const ranked = gpu.workspace('ranked', heads, queries, a.v.columns);
    const orders = sortChannels(gpu, live.queries, { block, seed, hashes: values.order === 'hash' });

    // Under causality the keys go by rank too, which puts the padding after every live query.
    const ranksKeys = causal && live.keys.positions;
    const v = ranksKeys ? gpu.workspace('values', a.v.heads, a.v.rows, a.v.columns) : a.v;
    if (ranksKeys) gpu.forEach(mergeChannels, v, { ...live.values, size: 1, taken: 1, merged: v });
    const [keys, masking] = causal ? [live.keys, { maskValue: -Infinity, maskMode: 'add' }] : [{ rows: a.k }, a];
    const source = tokenSource(gpu, { ...masking, k, v }, { rowStep: 1 });
    const merge = { taken: values.merge === 'mean' ? size : 1, averages: true };

    for (let first = 0; first < queries; first += block) {
      const count = Math.min(block, queries - first);
      const step = { ...a, q: rowsOf(q, 0, count), output: rowsOf(ranked, first, count) };
      const seen = causal ? { k: rowsOf(k, 0, first + count), fixedHighest: first } : { k };
      const grouping = { order: rowsOf(orders, first / block, 1), size };
      gpu.forEach(mergeChannels, step.q, { ...live.queries, ...grouping, ...merge, first, merged: q });
      gpu.forEach(mergeChannels, seen.k, { ...keys, ...grouping, taken: size, merged: k });
      attend(gpu, step, { ...source, values: { ...source.values, ...seen } });
    }
    gpu.forEach(restoreOrder, ranked, { ...live.queries, rows: ranked, keepsOthers: !causal, output: a.output });
  });
}
