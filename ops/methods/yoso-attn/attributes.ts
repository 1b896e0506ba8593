import type { Value } from '../../../builder/value.js';
import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { bucketAttributes } from '../../inner/bucket-sums/attributes.js';
import { gaussianProjections, signCodes } from '../../shared/body/hashing.js';
import { seedAttribute } from '../../shared/random.js';

export const attributes = {
  ...bucketAttributes,
  mode: choice(['sampled', 'expectation'], 'Whether collisions are counted, or their probability is computed'),
  hashes: int(32, [1, 1024], 'Hashes that are drawn, m'),
  ...seedAttribute,
};
export type Values = ValuesOf<typeof attributes>;

/** A row is divided by its length, but by no less than this. */
export const shortest = 1e-12;

export function codesOf(x: Value, projection: Value | undefined, { bits, hashes, seed }: Values): Value {
  if (!bits) return x.builder.scalar(0).expand([x.dim(0), x.dim(1), x.dim(2), hashes]);
  return signCodes(x.matmul(projection?.transpose(1, 0) ?? gaussianProjections(x.dim(3), hashes * bits, seed)), bits);
}
