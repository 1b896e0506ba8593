// A small RITA imputer and an electrocardiogram that it never saw. docs/demo.md describes both.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import type { Model } from '../../builder/model.js';
import type { Tensor } from '../../builder/onnx/tensor.js';
import { UsageError } from '../../common/errors.js';
import { readNpz } from '../../formats/npz.js';
import type { AttentionChoice } from '../layers.js';
import { type RitaConfig, ritaImputer } from '../rita.js';
import { loadWeights } from '../weights.js';

/** Both are float32 `[1, steps, 1]`, in millivolts plus a level that makes them positive. */
export interface DemoWindow {
  /** −1 at hidden steps. */
  series: Tensor & { data: Float32Array };
  truth: Tensor & { data: Float32Array };
}

/** Shared with the training script. */
interface Config {
  sizes: Omit<RitaConfig, 'channels'>;
  /** Each `period` steps have a run of `gap` hidden ones. */
  gap: number;
  period: number;
  /** A value is (count − adcZero) / adcGain + level. */
  adcZero: number;
  adcGain: number;
  level: number;
}

type Values = ArrayLike<unknown>;

const hidden = -1;
// The files are not copied to dist/, so they are found from the package's root.
const folder = join(createRequire(import.meta.url).resolve('attnpack/package.json'), '..', 'models', 'demo');
const pathOf = (name: string): string => join(folder, name);
const randomFrom = (seed: number): number => createHash('sha256').update(`${seed}`).digest().readUInt32LE();
const readConfig = (): Config => JSON.parse(readFileSync(pathOf('config.json'), 'utf8'));

export async function demoModel(attention: AttentionChoice = 'dense'): Promise<Model> {
  const weights = await loadWeights(pathOf('weights.safetensors'));
  return ritaImputer(weights, { ...readConfig().sizes, channels: 1, decoderKernel: 1, attention });
}

/** As many windows as fit in the excerpt's first half, for `tuning`, or its second: two, by default. */
export function demoWindows(part: 'tuning' | 'unseen', steps = 10_000): DemoWindow[] {
  const { gap, period, adcZero, adcGain, level } = readConfig();
  const counts = readNpz(readFileSync(pathOf('excerpt.npz'))).get('ecg')!().data as Uint16Array;
  const half = counts.length / 2;
  if (!Number.isInteger(steps) || steps < period || steps > half) {
    throw new UsageError(`a demo window has from ${period} to ${half} steps, not ${steps}`);
  }
  const first = part === 'tuning' ? 0 : half;
  const tensor = (data: Float32Array): DemoWindow['truth'] => ({ type: 'float32', dims: [1, steps, 1], data });
  return Array.from({ length: Math.floor(half / steps) }, (_, index) => {
    const from = first + index * steps;
    const stretch = counts.subarray(from, from + steps);
    const truth = Float32Array.from(stretch, (count) => (count - adcZero) / adcGain + level);
    const series = truth.slice();
    for (let at = 0; at + period <= steps; at += period) {
      const start = at + 1 + (randomFrom(from + at) % (period - gap - 1));
      series.fill(hidden, start, start + gap);
    }
    return { series: tensor(series), truth: tensor(truth) };
  });
}

/** The mean squared error on the hidden steps, in mV². `imputed` is the model's output, or its data. */
export function imputationError(imputed: Values | { data: Values }, { series, truth }: DemoWindow): number {
  const values = 'data' in imputed ? imputed.data : imputed;
  if (values.length !== truth.data.length) {
    throw new UsageError(`the window has ${truth.data.length} steps, but ${values.length} were imputed`);
  }
  const steps = [...series.data.keys()].filter((step) => series.data[step] === hidden);
  return steps.reduce((total, step) => total + (Number(values[step]) - truth.data[step]) ** 2, 0) / steps.length;
}
