import { Tensor } from 'onnxruntime-node';
import { rewrite } from '../../index.js';
import { demoModel, type DemoWindow, demoWindows, imputationError } from '../../models/demo/index.js';
import type { Settings } from '../../ops/core/attributes.js';
import { kernelSession } from '../sessions.js';

export const windows: DemoWindow[] = [...demoWindows('tuning'), ...demoWindows('unseen')];

/** The error on each window, with the dense model's attention rewritten. */
export async function errorsWith(op: string, set?: Settings): Promise<number[]> {
  const session = await kernelSession(rewrite(await demoModel(), { op, set }).model);
  const errors: number[] = [];
  for (const window of windows) {
    const { imputed } = await session.run({ series: new Tensor(window.series.data, window.series.dims) });
    errors.push(imputationError(imputed, window));
  }
  await session.release();
  return errors;
}

/** One group holds every key, so each query gets the mean of all values. */
export const errorsWithMeanOfV = (): Promise<number[]> => errorsWith('GroupSoftmax', { groups: 1 });

export const errorsOfInterpolation = (): number[] =>
  windows.map((window) => imputationError(interpolated(window.series.data), window));

function interpolated(values: Float32Array): Float32Array {
  return values.map((value, step) => {
    if (value >= 0) return value;
    let [before, after] = [step, step];
    while (values[before] < 0) before--;
    while (values[after] < 0) after++;
    return values[before] + ((values[after] - values[before]) * (step - before)) / (after - before);
  });
}
