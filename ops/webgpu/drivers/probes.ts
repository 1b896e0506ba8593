// Steps of the operators that fit a correction to the exact output of a few queries, the probes.
import type { Recorder } from '../engine/recorder.js';
import type { View } from '../engine/view.js';
import { combine } from '../primitives/algebra.js';
import { attendExactly, type Attention } from '../primitives/attention/tokens.js';
import type { Summary } from '../primitives/statistics.js';

/** The same attention from other queries, into scratch memory. */
export function attendFrom(gpu: Recorder, q: View, attention: Attention): View {
  const output = gpu.zeros(q.heads, q.rows, attention.v.columns);
  attendExactly(gpu, { ...attention, q, output });
  return output;
}

/** Exact attention never leaves the range of the values, but a correction can. */
export function writeClipped(gpu: Recorder, x: View, { least, greatest }: Summary, output: View): void {
  combine(gpu, 'min(max(x, least), greatest)', { x, least, greatest }, output);
}
