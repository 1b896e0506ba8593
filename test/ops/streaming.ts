// Feeds a sequence to an operator piece by piece, carrying its state.
import { at } from '../../ops/reference/attention.js';
import { tensor } from '../support/random.js';
import { outputsOn } from './harness.js';

/** Changes the inputs that have a row for each token. */
export function tokensOf(inputs, change) {
  const isPerToken = (name) => /^[QKV]$|_decay$/.test(name);
  return Object.fromEntries(Object.entries(inputs).map(([name, x]) => [name, isPerToken(name) ? change(x) : x]));
}

/** The joined outputs of pieces of these lengths, and the last state. */
export async function inPieces(backend, operator, { inputs, attributes = {} }, lengths) {
  const rows = [];
  let outputs;
  for (const length of lengths) {
    const cut = (x) => tensor(x.type, x.dims.with(2, length), (b, h, t, c) => at(x, b, h, rows.length + t, c));
    const piece = tokensOf(inputs, cut);
    if (outputs) for (const { input, output } of operator.state.tensors) piece[input] = outputs[output];
    outputs = await outputsOn(backend, operator, { inputs: piece, attributes });
    for (let t = 0; t < length; t++) rows.push([outputs.O, t]);
  }
  const O = tensor('float32', outputs.O.dims.with(2, rows.length), (b, h, t, c) => at(rows[t][0], b, h, rows[t][1], c));
  return { ...outputs, O };
}

export const lastRow = (x) => tensor(x.type, x.dims.with(2, 1), (b, h, _t, c) => at(x, b, h, x.dims[2] - 1, c));
