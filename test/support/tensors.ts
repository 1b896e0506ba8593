// Small changes to `[batch, heads, tokens, channels]` tensors, for stating what an operator promises.
import { at } from '../../ops/reference/attention.js';
import { tensor } from './random.js';

/** `change(element, ...index)` for each element. */
export const mapped = (x, change) =>
  tensor(x.type, x.dims, (...index) => Math.fround(change(at(x, ...index), ...index)));

export const filled = (x, number) => mapped(x, () => number);

export const tokensOf = (x, first, end = x.dims[2]) =>
  tensor(x.type, x.dims.with(2, end - first), (b, h, t, c) => at(x, b, h, first + t, c));

export const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]));
