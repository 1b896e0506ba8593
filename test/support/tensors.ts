// Small changes to `[batch, heads, tokens, channels]` tensors, for stating what an operator promises.
import { at } from '../../ops/shared/reference/attention.js';
import { tensor } from './random.js';

/** The lowest float32. */
export const lowest = -3.4028234663852886e38;

/** `change(element, ...index)` for each element. */
export const mapped = (x, change) =>
  tensor(x.type, x.dims, (...index) => Math.fround(change(at(x, ...index), ...index)));

export const filled = (x, number) => mapped(x, () => number);

export const shifted = (x, by) => mapped(x, (element) => element + by);

export const tokensOf = (x, first, end = x.dims[2], axis = 2) =>
  tensor(x.type, x.dims.with(axis, end - first), (...index) => at(x, ...index.with(axis, first + index[axis])));

export const lastToken = (x) => tokensOf(x, x.dims[2] - 1);

export const tokensAmong = (x, positions) =>
  tensor(x.type, x.dims.with(2, positions.length), (b, h, t, c) => at(x, b, h, positions[t], c));

/** One head of one batch entry. */
export const fromRows = (rows) =>
  tensor('float32', [1, 1, rows.length, rows[0].length], (_b, _h, t, c) => Math.fround(rows[t][c]));

/** Values that make the output the matrix of weights. */
export const identityValues = (keys, heads = 1, batch = 1) =>
  tensor('float32', [batch, heads, keys, keys], (_b, _h, j, c) => j === c);
