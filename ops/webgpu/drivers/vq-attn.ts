import { budget, type Values } from '../../methods/vq-attn/attributes.js';
import { hasNearField } from '../../shared/near-field.js';
import type { Recorder } from '../engine/recorder.js';
import { columnsOf, rowsOf, type View } from '../engine/view.js';
import { copy, fill } from '../primitives/algebra.js';
import { attend, type Source } from '../primitives/attention/attend.js';
import { landmarkSource } from '../primitives/attention/groups.js';
import { tokenSource } from '../primitives/attention/tokens.js';
import { BlockWalk } from '../primitives/block-walk.js';
import { assignNearest, centresOf, type Clusters, segmentMeans } from '../primitives/clusters.js';
import { findPadding } from '../primitives/padding.js';
import type { Points } from '../primitives/points.js';
import { reject } from '../tensors.js';
import { approximate, clusterLandmarks, type Live } from './approximation.js';
import type { Call } from './driver.js';
import { attendToGroups } from './near-options.js';
import { type VQInputs, vqInputs } from './vq-inputs.js';

export function VQAttn(call: Call, values: Values): void {
  const { gpu, attention } = call;
  if (hasNearField(values) && (values.causal || values.quantize)) {
    reject('each of window, sink and threshold', '0 with causal or quantize', 'set');
  }
  const inputs = vqInputs(call, values);
  // Exact attention knows nothing of these, so it cannot stand in.
  if (inputs.state || inputs.localBias) {
    if (!inputs.state && !attention.k.rows) return;
    return walkBlocks(call, inputs, { rows: attention.k, ...findPadding(gpu, attention, -1).live }, values);
  }
  approximate(call, values, budget(values), (live) => {
    if (values.causal) return walkBlocks(call, inputs, live.keys, values);
    attendToCodes(call, inputs, live, values);
  });
}

function attendToCodes(call: Call, inputs: VQInputs, live: Live, values: Values): void {
  const { gpu, attention } = call;
  const codes = encode(gpu, live.keys, inputs);
  if (!values.quantize) {
    codes.centres = gpu.zeros(attention.k.heads, values.codes, attention.k.columns);
    segmentMeans(gpu, live.keys, codes, { means: codes.centres });
  }
  attendToGroups(call, live, clusterLandmarks(gpu, codes, live.values), values);
}

function encode(gpu: Recorder, keys: Points, { codebook, metric }: VQInputs): Clusters {
  const codes = { centres: codebook, labels: gpu.table(codebook.heads, 1, keys.rows.rows) };
  assignNearest(gpu, keys, codes, metric);
  return codes;
}

/** The causal form: each block of queries attends to the codes and to two blocks of keys. */
function walkBlocks({ gpu, attention: a }: Call, inputs: VQInputs, live: Points, values: Values): void {
  const { codes } = values;
  const { past, next } = inputs.state ?? {};
  const walk = new BlockWalk(gpu, live, values.block, past && { past: past.length, next: next!.length });
  const { block, steps } = walk;

  /** The slots and the codes' means, of keys or of values. */
  const track = (rows: View, before?: View, after?: View): { slots: View; means: View } => {
    const slots = walk.place(rows, before && rowsOf(before, codes, 2 * block));
    if (!before || !after) return { slots, means: gpu.zeros(rows.heads, codes, rows.columns) };
    walk.keep(slots, rowsOf(after, codes, 2 * block));
    return { slots, means: copy(gpu, before, rowsOf(after, 0, codes)) };
  };
  const newKeys = values.quantize ? centresOf(gpu, encode(gpu, { rows: a.k }, inputs)) : a.k;
  const [k, v] = [track(newKeys, past?.keys, next?.keys), track(a.v, past?.values, next?.values)];
  const { labels } = encode(gpu, { rows: rowsOf(k.slots, 0, steps.length * block) }, inputs);
  let sizes = past?.counts;

  fill(gpu, 0, a.output); // For the padding that asks in no step
  steps.forEach((step, index) => {
    const first = index * block;
    const local = {
      k: rowsOf(k.slots, first, 2 * block),
      v: rowsOf(v.slots, first, 2 * block),
      bias: inputs.localBias && walk.localBias(inputs.localBias, step),
      mask: columnsOf(walk.occupied, first, 2 * block),
      maskValue: -Infinity,
      maskMode: 'override',
    };
    const sources: Source[] = [tokenSource(gpu, local, { highest: step.offsets, rowStep: 1 })];
    if (sizes) sources.push(landmarkSource({ k: k.means, v: v.means, sizes }));
    attend(gpu, { ...a, queryOrder: step.queries, emptyRowsAreNan: false }, ...sources);

    // Without state, the first block is empty, and nothing would read the codes after the last.
    if (!past && (index === 0 || index === steps.length - 1)) return;
    const [earlier, retiring] = [sizes, { labels: columnsOf(labels, first, block) }];
    sizes = gpu.workspace(`code sizes ${index % 2}`, a.k.heads, 1, codes);
    for (const { slots, means } of [k, v]) {
      segmentMeans(gpu, { rows: rowsOf(slots, first, block), counts: step.retiring }, retiring, {
        means,
        earlier,
        sizes,
      });
    }
  });
  if (next) copy(gpu, sizes!, next.counts);
}
