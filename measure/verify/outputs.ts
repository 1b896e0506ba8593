import { isNumeric } from '../../formats/arrays.js';
import { compareOutputs, type Difference, numbersOf } from '../compare.js';
import { resolveMetric } from '../metrics.js';
import type { Outputs } from '../runner.js';
import type { Sample } from '../samples/sample.js';

export interface OutputDifference extends Difference {
  /** The error, except that a sound output of another length counts as 1. Only an infinite one is beyond excuse. */
  distance: number;
}

/** One difference for each output. Those that the metric does not judge count only if they are infinite. */
export async function measureOutputs(
  metric: string,
  actual: Outputs,
  original: Outputs,
  sample: Sample,
): Promise<OutputDifference[]> {
  const judgesAll = metric !== 'kl' && metric !== 'top1';
  const differences: OutputDifference[] = [];
  for (const [index, difference] of compareOutputs(actual, original).entries()) {
    const { output, error: relative } = difference;
    if (relative === Infinity) {
      differences.push({ ...difference, distance: differsInLength(actual[output], original[output]) ? 1 : Infinity });
    } else if (judgesAll || index === 0) {
      const inMetric = resolveMetric({ metric, outputs: [output] });
      const error = metric === 'relative' ? relative : await inMetric(actual, original, sample);
      differences.push({ ...difference, error, distance: error });
    }
  }
  return differences;
}

function differsInLength(actual?: Outputs[string], original?: Outputs[string]): boolean {
  if (!actual || !original || actual.type !== original.type || actual.dims.length !== original.dims.length)
    return false;
  return String(actual.dims) !== String(original.dims) && (isFinite(actual) || !isFinite(original));
}

const someElement = (tensor: Outputs[string], test: (value: number) => boolean): boolean =>
  Array.prototype.some.call(numbersOf(tensor), (value) => test(Number(value)));

const isFinite = (tensor: Outputs[string]): boolean =>
  !isNumeric(tensor.type) || !someElement(tensor, (value) => !Number.isFinite(value));

/** Whether a tensor holds anything but zeros, NaNs and infinities, on which a ruined model might agree. */
export const isTelling = (tensor: Outputs[string]): boolean =>
  !isNumeric(tensor.type) || someElement(tensor, (value) => value !== 0 && Number.isFinite(value));
