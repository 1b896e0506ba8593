// The running sums of forget gates, and the keys that they and the bias have made negligible.
import { leastLogGate } from '../../methods/forgetting-attn/attributes.js';
import { elementwise, kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import type { View } from '../engine/view.js';
import { decay, masking, maskingArguments, maskingRoles, quarters } from '../wgsl/logits.js';
import { reductions } from '../wgsl/reductions.js';
import { type Attention, bandOf } from './attention/tokens.js';
import { largestNorms } from './points.js';

/** Logits are rounded to float32, which can close a gap between large ones. */
const rounding = 1e-6;
const normSpan = 256;

const sumGates = kernel(
  'sum log gates',
  { gates: 'input', gateSums: 'outputTable' },
  /* wgsl */ `${reductions}
    var<workgroup> shares: array<vec2u, LANES>;

    fn fixedAt(key: i32) -> vec2u {
      let isZero = gates_bits(0, key) == select(0xff800000u, 0xfc00u, u.gates.elementBytes == 2);
      let loss = select(clamp(-gates(0, key), 0, ${-leastLogGate}), ${-leastLogGate}, isZero);
      return vec2u(u32(loss), u32(round(fract(loss) * 0x1p32f)));
    }
    fn added(a: vec2u, b: vec2u) -> vec2u { return a + b + vec2u(u32(a.y + b.y < a.y), 0); }

    fn run(at: Plane, part: i32) {
      let own = shareOf(0, u.gateSums.rows);
      var sum = vec2u();
      for (var key = own.x; key < own.y; key++) { sum = added(sum, fixedAt(key)); }
      shares[lane] = sum;
      workgroupBarrier();
      sum = vec2u();
      for (var i = 0; i < lane; i++) { sum = added(sum, shares[i]); }
      for (var key = own.x; key < own.y; key++) {
        sum = added(sum, fixedAt(key));
        set_gateSums(key, 0, i32(sum.x));
        set_gateSums(key, 1, i32(sum.y));
      }
    }`,
);

/** The table that `Forgetting` describes, from `[heads or 1, 1, keys]`. */
export function sumLogGates(gpu: Recorder, gates: View): View {
  const gateSums = gpu.table(gates.heads, gates.columns, 2);
  gpu.dispatch(sumGates, gates.heads, 1, { gates, gateSums });
  return gateSums;
}

/** The highest level up to each key, and how far below it a key may be skipped, both in quarters. */
const findPeaks = kernel(
  'find peaks',
  {
    ...maskingRoles,
    gateSums: 'table',
    queryNorms: 'table',
    keyNorms: 'table',
    scale: 'float',
    scoreBound: 'float',
    logOdds: 'float',
    peaks: 'outputTable',
    margins: 'outputTable',
  },
  /* wgsl */ `${reductions}${quarters}${masking}${decay}
    var<workgroup> shares: array<f32, LANES>;

    fn levelOf(key: i32) -> f32 { return logitOf(0, biasAt(0, key), maskAllows(0, key)) - decayOf(key, 0); }

    fn run(at: Plane, part: i32) {
      let own = shareOf(0, u.peaks.columns);
      var peak = NEVER;
      for (var key = own.x; key < own.y; key++) { peak = max(peak, levelOf(key)); }
      shares[lane] = peak;
      workgroupBarrier();
      peak = NEVER;
      for (var i = 0; i < lane; i++) { peak = max(peak, shares[i]); }
      for (var key = own.x; key < own.y; key++) {
        peak = max(peak, levelOf(key));
        set_peaks(0, key, bitcast<i32>(peak));
      }

      var norms = vec2f();
      for (var i = lane; i < u.queryNorms.columns; i += LANES) { norms.x = max(norms.x, bitcast<f32>(queryNorms(0, i))); }
      for (var i = lane; i < u.keyNorms.columns; i += LANES) { norms.y = max(norms.y, bitcast<f32>(keyNorms(0, i))); }
      norms = maxOverLanes(norms.xyxy).xy;
      let bound = select(u.scoreBound, min(abs(u.scale) * norms.x * norms.y, u.scoreBound), has_keyNorms());
      let margin = 0.5 * bound + 0.25 * u.logOdds - ${rounding} * decayOf(u.peaks.columns - 1, 0);
      if (lane == 0) { set_margins(0, 0, bitcast<i32>(margin)); }
    }`,
);

const search = elementwise(
  'find first keys',
  { peaks: 'table', margins: 'table', highest: 'table', fixedHighest: 'int', firstKeys: 'outputTable' },
  /* wgsl */ `
    var end = clamp(highest_or(0, 0, u.fixedHighest) + column, 0, u.peaks.columns - 1);
    let peak = bitcast<f32>(peaks(0, end));
    let least = peak - bitcast<f32>(margins(0, 0)) - ${rounding} * abs(peak);
    var first = 0;
    while (first < end) {
      let middle = (first + end) / 2;
      if (bitcast<f32>(peaks(0, middle)) < least) { first = middle + 1; } else { end = middle; }
    }
    set_firstKeys(0, column, first);`,
);

export interface Margin {
  /** No score is larger in size. */
  scoreBound: number;
  /** Whether to tighten that by the norms of Q and K. */
  measures: boolean;
  /** ln(keys / ε) */
  logOdds: number;
}

/** A table of the first key of each query, as docs/operators/forgetting-attn.md defines it. Bias and mask have one row. */
export function findFirstKeys(gpu: Recorder, a: Attention, margin: Margin): View {
  const { q, k, scale, gateSums } = a;
  const normsOf = (rows: View): View => largestNorms(gpu, { rows }, normSpan);
  const norms = margin.measures ? { queryNorms: normsOf(q), keyNorms: normsOf(k) } : {};
  const found = { peaks: gpu.table(q.heads, 1, k.rows), margins: gpu.table(q.heads, 1, 1) };
  gpu.dispatch(findPeaks, q.heads, 1, { ...maskingArguments(a), gateSums, scale, ...margin, ...norms, ...found });
  const firstKeys = gpu.table(q.heads, 1, q.rows);
  gpu.forEach(search, firstKeys, { ...found, ...bandOf(gpu, a), firstKeys });
  return firstKeys;
}
