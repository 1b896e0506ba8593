// The near field of the operators whose landmarks are groups of keys.
import { hasNearField, type NearFieldValues, probeTemper, reachOfGroups } from '../../shared/near-field.js';
import { attendNear } from '../primitives/near-field/attend-near.js';
import type { Groups } from '../primitives/near-field/near-keys.js';
import { attendToLandmarks, type Live } from './approximation.js';
import type { Call } from './driver.js';

/** Attention to the groups, and to the near field if there is one. */
export function attendToGroups(call: Call, { queries, keys }: Live, groups: Groups, values: NearFieldValues): void {
  if (!hasNearField(values)) return attendToLandmarks(call, groups);
  const near = { queries, keys, groups, ...reachOfGroups(values), threshold: values.threshold, temper: probeTemper };
  attendNear(call.gpu, call.attention, near);
}
