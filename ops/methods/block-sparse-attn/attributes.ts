import { choice, float, fraction, int, type ValuesOf } from '../../core/attributes.js';
import { bandAttributes, paddingAttributes, sharedAttributes } from '../../core/definition.js';
import { probePrecision, probeTemper } from '../../shared/near-field.js';

const ifCausal = { sink: 1, window: 128, dense: 64 };

const tokens = (name: keyof typeof ifCausal, help: string) =>
  int(-1, [-1], `${help}; −1 means ${ifCausal[name]} at a causal site and 0 elsewhere`);

export const attributes = {
  block: int(64, [1, 4096], 'Tokens in a block'),
  keep: fraction(0.125, 'Fraction of the key blocks that each query block picks'),
  mass: float(
    0,
    '0 or more, and below 1',
    (x) => x >= 0 && x < 1,
    'If set, picks more blocks until their estimated weight passes this (top-p)',
  ),
  select: choice(
    ['auto', 'pooled', 'keys', 'probes'],
    'Whether blocks are chosen by their mean key or by every key, or single keys by `threshold`; `auto` pools if sorting or rectifying',
  ),
  threshold: float(
    2,
    'above 0',
    (x) => x > 0 && x < Infinity,
    'With `select=probes`, a key is kept if it has this many times the mean weight',
  ),
  temper: float(
    probeTemper,
    'above 0, up to 1',
    (x) => x > 0 && x <= 1,
    'With `select=probes`, the factor on a probe when it chooses; a lower one gives sharp heads more keys',
  ),
  precision: probePrecision,
  tail: choice(['corrected', 'landmarks', 'rectified', 'drop'], 'What stands in for the skipped blocks'),
  gate: int(1, [0, 1], 'Whether `rectified` leaves out the blocks that pool badly'),
  sort: int(1, [0, 1], 'Whether similar tokens share blocks; never if causal, with a window or with a block mask'),
  sink: tokens('sink', 'First tokens, which all queries see'),
  window: tokens('window', 'Tokens on either side that a query always sees'),
  dense: tokens('dense', 'Last tokens, which see and are seen by all'),
  ...paddingAttributes,
  ...sharedAttributes,
  causal: bandAttributes.causal,
};

export type Values = ValuesOf<typeof attributes>;

/** The attributes with their automatic choices made. */
export interface Plan extends Values {
  sorts: boolean;
  poolsKeys: boolean;
}

export function planOf(values: Values, hasBlockMask: boolean): Plan {
  const { causal, select, tail } = values;
  const [sink, window, dense] = (['sink', 'window', 'dense'] as const).map((name) =>
    values[name] >= 0 ? values[name] : causal * ifCausal[name],
  );
  const sorts = Boolean(values.sort) && !causal && !window && !hasBlockMask;
  const poolsKeys = select === 'auto' ? sorts || tail === 'rectified' : select === 'pooled';
  // The correction comes from the mean query, which would carry later tokens into earlier outputs.
  return {
    ...values,
    sink,
    window,
    dense,
    sorts,
    poolsKeys,
    tail: causal && tail === 'corrected' ? 'landmarks' : tail,
  };
}

/** Fixed, as the portable body has no loops. */
export const [sortLevels, powerIterations] = [6, 3];

/** The most tokens of a part that its direction is found from. */
export const directionSamples = 128;

/** Smaller shares tie, so that the order does not depend on where an exponential underflows. */
export const smallestShare = 1e-30;
