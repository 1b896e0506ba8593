// Feeding a sequence to an operator with state a few tokens at a time.
import * as ort from 'onnxruntime-node';
import { at } from '../../ops/reference/attention.js';
import { cpu, withKernels, withoutBodies } from '../support/backends.js';
import { tensor } from '../support/random.js';
import { assertClose, fromOrt, toOrt } from '../support/run.js';
import { modelOf, runOn } from './harness.js';

export function cut(x, from, to, axis = 2) {
  const dims = x.dims.with(axis, to - from);
  return tensor(x.type, dims, (...index) => at(x, ...index.with(axis, index[axis] + from)));
}

/** Checks pieces of each size against one call without state, and gives the last state. */
export async function assertDecodes(operator, { inputs, attributes }, initial, sizes) {
  const whole = await runOn(cpu(), operator, { inputs, attributes });
  const { model } = modelOf(operator, { inputs: { ...inputs, ...initial }, attributes });
  const session = await ort.InferenceSession.create(withoutBodies(model).encode(), {
    ...withKernels,
    intraOpNumThreads: 1,
  });
  const piece = (name, x, from, to) => (x.dims.length === 4 ? cut(x, from, to, name === 'mask' ? 3 : 2) : x);
  let state;
  for (const size of sizes) {
    state = initial;
    for (let from = 0; from < whole.dims[2]; from += size) {
      const to = Math.min(from + size, whole.dims[2]);
      const own = Object.entries(inputs).map(([name, x]) => [name, piece(name, x, from, to)]);
      const feeds = [...own, ...Object.entries(state)].map(([name, x]) => [name, toOrt(x)]);
      const outputs = await session.run(Object.fromEntries(feeds));
      assertClose(fromOrt(outputs.O), cut(whole, from, to), 1e-5, `tokens ${from} to ${to}`);
      state = Object.fromEntries(operator.state.tensors.map(({ input, output }) => [input, fromOrt(outputs[output])]));
    }
  }
  await session.release();
  return state;
}
