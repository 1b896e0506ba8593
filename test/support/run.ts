import assert from 'node:assert/strict';
import * as ort from 'onnxruntime-node';
import { mapValues } from '../../common/records.js';
import { decodeTensor, encodeTensor } from '../../builder/onnx/tensor.js';
import { typeCode } from '../../builder/onnx/element-type.js';
import { arrayKinds } from '../../formats/arrays.js';

export function toOrt(tensor) {
  const { rawData } = encodeTensor({ ...tensor, data: Array.from(tensor.data, Number) });
  return new ort.Tensor(tensor.type, new arrayKinds[tensor.type](rawData.buffer), tensor.dims);
}

export function fromOrt({ type, dims, data }) {
  const rawData = new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  return decodeTensor({ dataType: typeCode(type), dims: [...dims], rawData });
}

/** Loads a model, or the file at a path, and gives `use` a function that runs it. Tensors hold plain numbers. */
export async function withSession(model, options, use) {
  const source = typeof model === 'string' ? model : model.encode();
  const session = await ort.InferenceSession.create(source, { logSeverityLevel: 4, intraOpNumThreads: 1, ...options });
  try {
    return await use(async (feeds) => mapValues(await session.run(mapValues(feeds, toOrt)), fromOrt));
  } finally {
    await session.release();
  }
}

export const runEach = (model, feedsList, options = {}) =>
  withSession(model, options, async (runOnce) => {
    const results = [];
    for (const feeds of feedsList) results.push(await runOnce(feeds));
    return results;
  });

export async function run(model, feeds, options = {}) {
  return (await runEach(model, [feeds], options))[0];
}

/** ‖actual − expected‖ / ‖expected‖. NaNs and infinities must be in the same places, or it is infinite. */
export function relativeError(actual, expected) {
  assert.deepEqual([...actual.dims], [...expected.dims]);
  let [difference, norm] = [0, 0];
  for (let i = 0; i < expected.data.length; i++) {
    const [a, e] = [actual.data[i], expected.data[i]];
    if (Number.isFinite(a) && Number.isFinite(e)) [difference, norm] = [difference + (a - e) ** 2, norm + e ** 2];
    else if (!Object.is(a, e)) return Infinity;
  }
  return difference && Math.sqrt(difference / norm);
}

export function assertClose(actual, expected, tolerance, label = 'output') {
  const error = relativeError(actual, expected);
  assert.ok(error <= tolerance, `${label}: relative error ${error} is above ${tolerance}`);
}

export function assertSameOutputs(actual, expected, tolerance, label = '') {
  assert.deepEqual(Object.keys(actual), Object.keys(expected));
  for (const name of Object.keys(expected)) assertClose(actual[name], expected[name], tolerance, `${label} ${name}`);
}
