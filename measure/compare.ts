import { arrayFromBytes, describeShape, isNumeric } from '../formats/arrays.js';
import type { Outputs } from './runner.js';

export interface Difference {
  output: string;
  /** ‖new − original‖ / ‖original‖. It is infinite where that has no meaning, and never NaN. */
  error: number;
  /** Why the error is infinite, or why an error of 0 proves little. */
  remark?: string;
}

type Output = Outputs[string];
type Verdict = Omit<Difference, 'output'>;

const mismatch = (remark: string): Verdict => ({ error: Infinity, remark });

/** One difference for each output of either model. */
export function compareOutputs(actual: Outputs, original: Outputs): Difference[] {
  return [...new Set([...Object.keys(original), ...Object.keys(actual)])].map((output) => {
    if (!Object.hasOwn(actual, output)) return { output, ...mismatch('only the original has this output') };
    if (!Object.hasOwn(original, output)) return { output, ...mismatch('the original has no such output') };
    return { output, ...compareTensors(actual[output], original[output]) };
  });
}

function compareTensors(actual: Output, original: Output): Verdict {
  const [found, expected] = [actual, original].map(({ type, dims }) => `${type} ${describeShape(dims)}`);
  if (found !== expected) return mismatch(`it is ${found}, but ${expected} in the original`);
  if (isNumeric(original.type)) return relativeError(numbersOf(actual), numbersOf(original));
  const same = [...original.data].every((value, index) => value === actual.data[index]);
  return same ? { error: 0 } : mismatch(`its ${original.type} elements differ`);
}

type Elements = ArrayLike<number | bigint>;

export function numbersOf({ type, dims, data }: Output): Elements {
  if (type !== 'float16') return data as Elements;
  // Bits or numbers, depending on the version of Node.
  const { buffer, byteOffset, byteLength } = data as Uint16Array;
  return arrayFromBytes(type, dims, new Uint8Array(buffer, byteOffset, byteLength)).data;
}

/** NaNs and infinities must be the same and in the same places, and then count for nothing. */
export function relativeError(actual: Elements, original: Elements): Verdict {
  let [largest, unusual, differs] = [0, 0, false];
  for (let i = 0; i < original.length; i++) {
    const a = Number(actual[i]);
    const o = Number(original[i]);
    if (Number.isFinite(a) && Number.isFinite(o)) {
      largest = Math.max(largest, Math.abs(o));
      differs ||= a !== o;
    } else if (Object.is(a, o)) unusual++;
    else return mismatch(`element ${i} is ${a}, but ${o} in the original`);
  }
  if (!largest && differs) return mismatch('the original is all zeros, and this is not');
  const caveat = unusual ? { remark: 'it holds NaN or infinity, in the same places in both models' } : {};
  if (!largest)
    return { error: 0, remark: `it is ${original.length ? 'all zeros' : 'empty'} in both models`, ...caveat };

  // Scaled, so that no square overflows or vanishes.
  let [difference, norm] = [0, 0];
  for (let i = 0; i < original.length; i++) {
    const a = Number(actual[i]) / largest;
    const o = Number(original[i]) / largest;
    if (!Number.isFinite(o)) continue;
    difference += (a - o) ** 2;
    norm += o ** 2;
  }
  return { error: Math.sqrt(difference / norm), ...caveat };
}
