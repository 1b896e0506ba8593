import type { Tensor } from '../../../builder/onnx/tensor.js';
import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, paddingAttributes, sharedAttributes } from '../../core/definition.js';
import { Draws, seedAttribute } from '../../shared/random.js';

export const attributes = {
  bins: int(8, [1, 16384], 'Runs of neighbouring keys that are compressed separately'),
  pivots: int(12, [1, 32], 'Keys chosen in each bin'),
  ends: int(0, [0, 4096], 'Keys at either end that are kept as they are'),
  mode: choice(['moments', 'paper'], "Whether keys are compared by the queries' mean and covariance, or their radius"),
  compress: int(0, [0, 1], 'If 1, attention is exact and the coreset is output as a cache'),
  ...seedAttribute,
  ...paddingAttributes,
  ...sharedAttributes,
  causal: bandAttributes.causal,
};

export type Values = ValuesOf<typeof attributes>;

/** A coreset, as the node's inputs or outputs: `[batch, key heads, …]`. */
export interface Cache<T> {
  /** `[…, size, channels]` */
  past_keys: T;
  /** `[…, size, value channels]`, weighted sums */
  past_values: T;
  /** `[…, size, 1]`, signed; 0 marks a row that is not in use */
  past_weights: T;
  /** `[…, 2, value channels]`, the least and the greatest value */
  past_range: T;
}

export const cacheNames = ['past_keys', 'past_values', 'past_weights', 'past_range'] as const;

export const asOutputs = <T>(cache: Cache<T>): Record<string, T> =>
  Object.fromEntries(cacheNames.map((name) => [name.replace('past_', 'present_'), cache[name]]));

export const sizeOf = ({ bins, pivots, ends }: Values): number => bins * pivots + 2 * ends;

/** Each picks a pivot from the cumulative distribution of the residuals. */
export const drawsOf = ({ seed, bins, pivots }: Values): Tensor => new Draws(seed).tensor('uniform', [bins, 1, pivots]);

/** A key is spent once its residual is this share of the first. Float32 could not resolve much less. */
export const spentResidual = 1e-4;

/** The queries, evenly spaced, whose moments are taken. */
export const momentSamples = 256;

/** The paper's ρ₀, and a floor under the radii in its temperature. */
export const [rho, leastRadius] = [3.191601, 1e-6];
