// Hashing rows by the signs of random projections, in standard nodes.
import type { Value } from '../../../builder/value.js';
import { projectionDraws } from '../random.js';

/** `[channels, count]`. `channels` is a one-element vector. */
export function gaussianProjections(channels: Value, count: number, seed: number): Value {
  const [b, draws] = [channels.builder, projectionDraws(seed, count)];
  const places = b.range(channels).unsqueeze(1).mul(count).add(b.range(count));
  return b.constant(draws).gather(places.apply('Mod', [draws.dims[0]]));
}

/**
 * Turns projected rows `[batch, heads, rows, hashes · bits]` into float32 integers `[batch, heads, rows, hashes]`, for up
 * to 24 bits. A positive projection is a 1, and a hash's first bit is its highest. With `gray` the code is the pattern's
 * place in the Gray sequence, so that neighbouring codes differ in one sign.
 */
export function signCodes(projected: Value, bits: number, gray = false): Value {
  const matrix = (columns: number, element: (row: number, column: number) => number): Value => {
    const data = Array.from({ length: bits * columns }, (_, at) => element(Math.floor(at / columns), at % columns));
    return projected.builder.constant({ type: 'float32', dims: [bits, columns], data });
  };
  const [rows, hashes] = [projected.dim(2), projected.dim(3).div(bits)];
  const signs = projected
    .greater(0)
    .cast('float32')
    .reshapeExactly([0, 0, rows.mul(hashes), bits]);
  // A running XOR is the parity of a running sum: twice the fraction in its half.
  const halves = (): Value => signs.matmul(matrix(bits, (row, column) => (row <= column ? 0.5 : 0)));
  const digits = gray ? halves().sub(halves().apply('Floor')) : signs;
  return digits.matmul(matrix(1, (row) => 2 ** (bits - row - (gray ? 0 : 1)))).reshapeExactly([0, 0, rows, hashes]);
}
