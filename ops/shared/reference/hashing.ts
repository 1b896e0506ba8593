// Hashing rows by the signs of random projections.
import { projectionDraws } from '../random.js';
import { count, type Row } from './attention.js';

/** So many directions, each with an element for every channel. */
export function gaussianDirections(channels: number, directions: number, seed: number): Row[] {
  const { data } = projectionDraws(seed, directions);
  return count(directions).map((j) => count(channels).map((c) => data[(c * directions + j) % data.length]));
}

/** The number whose bits, from the highest, say which projections are positive, or its place in the Gray sequence. */
export function signCode(projected: Row, gray = false): number {
  return projected.reduce((code, x) => 2 * code + (Number(x > 0) ^ (gray ? code % 2 : 0)), 0);
}
