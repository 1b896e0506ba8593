// Seeded Gaussian projections for rows whose channel count shows only at run time.
import type { Tensor } from '../builder/tensor.js';
import { Draws } from './random.js';

/**
 * The matrix `[channels, count]` reads these in order, and starts again if they run out. That happens past 256 channels
 * or a prime number of elements, so a second pass falls into other columns.
 */
export const projectionDraws = (seed: number, count: number): Tensor =>
  new Draws(seed).tensor('normal', [Math.min(256 * count + 1, 16381)]);
