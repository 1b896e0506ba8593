// The projection and phases of a call that brings none.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import { Draws } from '../../shared/random.js';

const [partWidth, parts] = [64, 4];

const dot = (a: number[], b: number[]): number => a.reduce((total, x, at) => total + x * b[at], 0);

/** Gaussian rows that are orthogonal within each block of `channels`. Gram-Schmidt keeps the rotation uniform. */
export function orthogonalRows(draws: Draws, count: number, channels: number): number[][] {
  const gaussian = (): number[] => Array.from({ length: channels }, () => draws.normal());
  const units: number[][] = [];
  return Array.from({ length: count }, () => {
    if (units.length === channels) units.length = 0;
    const row = gaussian();
    for (const unit of units) {
      const overlap = dot(row, unit);
      for (let at = 0; at < channels; at++) row[at] -= overlap * unit[at];
    }
    const [own, fresh] = [row, gaussian()].map((x) => Math.sqrt(dot(x, x)));
    units.push(row.map((x) => x / own));
    return row.map((x) => (x * fresh) / own);
  });
}

/**
 * The channel count shows only at run time, so a call takes the first columns of this. Its rows are Gaussian at
 * any width, and orthogonal in blocks of 64 at any multiple of 64.
 */
export function seededProjection(features: number, seed: number): Tensor {
  const draws = new Draws(seed);
  const sideBySide = Array.from({ length: parts }, () => orthogonalRows(draws, features, partWidth));
  const data = sideBySide[0].flatMap((_, row) => sideBySide.flatMap((part) => part[row])).map(Math.fround);
  return { type: 'float32', dims: [features, parts * partWidth], data };
}

/** From another stream than the projection's. */
export function seededPhases(features: number, seed: number): Tensor {
  const turns = new Draws(~seed).tensor('uniform', [features]);
  return { ...turns, data: Array.from(turns.data, (turn) => Math.fround(2 * Math.PI * turn)) };
}
