// Feeds a sequence to an operator piece by piece, carrying its state.
import { mapValues } from '../../common/records.js';
import { at, chunks, count } from '../../ops/shared/reference/attention.js';
import { withKernels, withoutBodies } from '../support/backends.js';
import { tensor } from '../support/random.js';
import { assertClose, run, withSession } from '../support/run.js';
import { tokensOf } from '../support/tensors.js';
import { modelOf } from './harness.js';

/** Applies `change(x, token axis)` to the inputs that have an element for each token. */
export function changeTokens(inputs, change) {
  return mapValues(inputs, (x, name) => {
    if (name === 'mask') return change(x, 3);
    return /^[QKV]$|_decay$|_gates$/.test(name) ? change(x, 2) : x;
  });
}

/** Gives the outputs of pieces of these lengths, joined, and the last state. */
async function feed(runOnce, operator, inputs, lengths) {
  const rows = [];
  let outputs;
  for (const length of lengths) {
    const piece = changeTokens(inputs, (x, axis) => tokensOf(x, rows.length, rows.length + length, axis));
    if (outputs) for (const { input, output } of operator.state.tensors) piece[input] = outputs[output];
    outputs = await runOnce(piece);
    for (let t = 0; t < length; t++) rows.push([outputs.O, t]);
  }
  const O = tensor('float32', outputs.O.dims.with(2, rows.length), (b, h, t, c) => at(rows[t][0], b, h, rows[t][1], c));
  return { ...outputs, O };
}

export function inPieces(backend, operator, call, lengths) {
  const { model, feeds } = modelOf(operator, call);
  return feed((piece) => backend.run(model, piece), operator, feeds, lengths);
}

/** Checks pieces of each size on the kernels against one call without state, and gives the last outputs. */
export async function assertDecodes(operator, { inputs, attributes }, initial, sizes) {
  const { O } = await run(withoutBodies(modelOf(operator, { inputs, attributes }).model), inputs, withKernels);
  const { model, feeds } = modelOf(operator, { inputs: { ...inputs, ...initial }, attributes });
  return withSession(withoutBodies(model), withKernels, async (runOnce) => {
    let outputs;
    for (const size of sizes) {
      const lengths = chunks(count(O.dims[2]), size).map(({ length }) => length);
      outputs = await feed(runOnce, operator, feeds, lengths);
      for (const t of count(O.dims[2])) {
        assertClose(tokensOf(outputs.O, t, t + 1), tokensOf(O, t, t + 1), 1e-5, `token ${t}, in pieces of ${size}`);
      }
    }
    return outputs;
  });
}
