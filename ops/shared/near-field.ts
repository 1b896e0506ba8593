// The near field: the keys that a block of queries attends to exactly, while landmarks stand in for the rest.
// docs/near-field.md has the formulas, and ops/native/primitives/near_field.h the same constants.
import { choice, float, int, type Settings, type ValuesOf } from '../core/attributes.js';
import type { Workload } from '../core/workload.js';

/** Queries that share a list of keys, where the operator has no attribute for that. */
export const nearBlock = 32;

/**
 * The factor on a probe when it chooses. A block's queries scatter around their probe, so keys that the probe weighs
 * little still matter to some of them, and more so in a sharp head. A flatter softmax keeps those keys.
 */
export const probeTemper = 0.6;

/** Which keys a block sees whatever their weight, in live tokens. */
export interface Reach {
  block: number;
  causal: number;
  window: number;
  sink: number;
  dense: number;
}

const precisionOf = (subject: string) =>
  choice(['float32', 'int8'], `With \`int8\` and ${subject}, a kernel may round the factors of its products to 8 bits`);

export const probePrecision = precisionOf('`select=probes`');

export const windowAttributes = {
  window: int(0, [0], 'Tokens on either side whose keys a query sees exactly'),
  precision: precisionOf('a near field'),
};

/** For an operator whose landmarks are groups of keys. Any of the first three turns the near field on. */
export const nearFieldAttributes = {
  window: windowAttributes.window,
  sink: int(0, [0], 'First tokens, whose keys all queries see exactly'),
  threshold: float(
    0,
    '0 or more',
    (x) => x >= 0 && x < Infinity,
    'If set, a group opens into its keys where each has this many times the mean weight',
  ),
  precision: windowAttributes.precision,
};

export type NearFieldValues = Omit<ValuesOf<typeof nearFieldAttributes>, 'precision'>;

export const hasNearField = ({ window, sink, threshold }: NearFieldValues): boolean =>
  window > 0 || sink > 0 || threshold > 0;

/** Sinks alone do not count: they are few, and the same for every query. */
export const keepsStrongKeys = ({ window, threshold }: NearFieldValues): boolean => window > 0 || threshold > 0;

export const reachOfGroups = ({ window, sink }: NearFieldValues): Reach => ({
  block: nearBlock,
  causal: 0,
  window,
  sink,
  dense: 0,
});

/** Roughly the share of the keys that a threshold keeps in pretrained heads, for targets that cannot be timed. */
export const shareAbove = (threshold: number): number => (threshold ? Math.min(1, 0.33 / threshold) : 0);

/** Roughly how many keys a query sees exactly. */
export function nearKeyCount(
  { keys }: Workload,
  { window = 0, sink = 0, threshold = 0 }: Partial<NearFieldValues>,
): number {
  return Math.min(keys, (window && nearBlock + 2 * window) + sink + keys * shareAbove(threshold));
}

/** For `tune`: these settings with a window and each threshold, where the site is large enough to gain from that. */
export function withNearField({ queries, keys }: Workload, settings: Settings, thresholds: number[]): Settings[] {
  if (Math.min(queries, keys) < 1024) return [];
  return thresholds.map((threshold) => ({
    ...settings,
    window: 32,
    ...(threshold && { threshold }),
    precision: 'int8',
  }));
}
