import { choice, float, int, text, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, scaleAttributes } from '../../core/definition.js';

const ranks = text(
  '32,8,6,4,4,4,4,2',
  '1 to 12 whole numbers above 0, with commas',
  (list) => /^[1-9]\d{0,4}(,[1-9]\d{0,4}){0,11}$/.test(list),
  'The channels of each level, for `levels` and `mlr`',
);

export const attributes = {
  mode: choice(['levels', 'mlr', 'btt'], 'MLR attention, or the bilinear MLR or BTT score'),
  ranks,
  length: int(
    1024,
    [1, 2 ** 16],
    'The training length, for `levels`. Level l has blocks of length / 2^(l − 1) tokens.',
  ),
  averaged: int(
    0,
    [0, 1],
    'For `levels`: divide each level by its rank and their sum by their number, in place of `scale`',
  ),
  gain: float(1, 'finite', Number.isFinite, 'The constant C of the bilinear forms'),
  normalize: int(1, [0, 1], 'Whether the bilinear forms apply a layer norm to each side'),
  causal: bandAttributes.causal,
  ...scaleAttributes,
};

export type Values = ValuesOf<typeof attributes>;

export const ranksOf = (values: Values): number[] => values.ranks.split(',').map(Number);

export const normEpsilon = 1e-5;
