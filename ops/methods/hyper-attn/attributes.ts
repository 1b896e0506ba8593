import { choice, int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, paddingAttributes, sharedAttributes } from '../../core/definition.js';
import { Draws, seedAttribute } from '../../shared/random.js';

export const attributes = {
  block: int(256, [1, 4096], 'Queries in a block, and the keys paired with them'),
  samples: int(256, [1, 4096], 'Keys drawn to stand for those outside the block'),
  leaf: int(1024, [1], 'If causal, the length of the pieces that are exact; rounded up to whole blocks'),
  mode: choice(
    ['steady', 'paper'],
    '`steady` centres the hash, spreads the draws, and keeps the first and nearby keys',
  ),
  bits: int(-1, [-1, 12], 'Signs in a hash; −1 means 7, but 0 for `steady` in self-attention that is not causal'),
  ...seedAttribute,
  ...paddingAttributes,
  ...sharedAttributes,
  causal: bandAttributes.causal,
};

export type Values = ValuesOf<typeof attributes>;

/** The attributes with their automatic choices made. */
export interface Plan extends Values {
  steady: boolean;
  budget: number;
  /** If causal, every query sees exactly so many first keys, and so many before its leaf. */
  sink: number;
  overlap: number;
}

export function planOf(values: Values): Plan {
  const { block, samples, causal, self_attention } = values;
  const steady = values.mode === 'steady';
  const leaf = Math.ceil(values.leaf / block) * block;
  const [sink, overlap] = steady && causal ? [4, block] : [0, 0];
  const bits = values.bits >= 0 ? values.bits : steady && self_attention && !causal ? 0 : 7;
  return { ...values, steady, leaf, bits, sink, overlap, budget: causal ? leaf : block + samples };
}

/** Of n sorted keys, a draw picks the one of rank ⌊n · numerator / denominator⌋. Integers make backends agree. */
export function drawsOf({ samples, seed, steady }: Plan): { numerators: number[]; denominator: number } {
  const [draws, steps] = [new Draws(~seed), 2 ** 16];
  const numerators = Array.from({ length: samples }, (_, j) =>
    Math.floor(steps * (steady ? j + draws.uniform() : samples * draws.uniform())),
  );
  return { numerators, denominator: samples * steps };
}
