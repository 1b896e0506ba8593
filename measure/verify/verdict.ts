import type { SelfDifference } from './self-difference.js';
import type { SiteResult } from './sites.js';

/**
 * - `within-limit`: the outputs agree.
 * - `within-noise`: they do not, but all that changed is right to rounding, and the original moves about as much.
 * - `above-limit`: they do not, and nothing excuses it.
 * - `wrong-site`: they agree, but a site is far off, which made-up inputs or random nodes hide.
 * - `nothing-shown`: the made-up inputs gave only zeros and NaNs to compare.
 */
export type Outcome = 'within-limit' | 'within-noise' | 'above-limit' | 'wrong-site' | 'nothing-shown';

export const isPass = (outcome: Outcome): boolean => outcome === 'within-limit' || outcome === 'within-noise';

/** No rounding takes a site this far, not even in float16 or beside a mask's large values. */
const grossSiteError = 2e-2;

export interface Evidence {
  error: number;
  maxError: number;
  isLimitGiven: boolean;
  generated: boolean;
  isRandom: boolean;
  /** Whether the outputs are free of what no noise excuses: a new NaN, or another name, type or rank. */
  isSound: boolean;
  /** Whether the original gave any output but zeros and NaNs. */
  isTelling: boolean;
  /** Whether the two graphs are known to be the same. */
  isUnchanged: boolean;
  sites: readonly SiteResult[] | null;
  maxSiteError: number;
  selfDifference: SelfDifference | null;
}

export const sitesHold = (sites: Evidence['sites'], maxSiteError: number): boolean =>
  !!sites?.every(({ error }) => error <= maxSiteError);

export function judge(evidence: Evidence): Outcome {
  const { error, maxError, isLimitGiven, generated, isSound, isTelling, sites, maxSiteError, selfDifference } =
    evidence;
  if (error > maxError) {
    // Noise alone would excuse anything in a model that is noisy enough, so the sites must hold as well.
    const isNoise = isSound && sitesHold(sites, maxSiteError) && selfDifference?.unexplained.length === 0;
    return isNoise && !isLimitGiven ? 'within-noise' : 'above-limit';
  }
  if (isLimitGiven) return 'within-limit';
  const farOff = sites?.filter((site) => site.error > grossSiteError) ?? [];
  // Large draws that both models share would drown any fault in the outputs.
  if (evidence.isRandom && farOff.length) return 'wrong-site';
  if (!generated) return 'within-limit';
  if (farOff.some(({ attention }) => attention)) return 'wrong-site';
  return isTelling || evidence.isUnchanged || sites?.length ? 'within-limit' : 'nothing-shown';
}
