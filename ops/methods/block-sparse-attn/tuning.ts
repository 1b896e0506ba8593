// What `tune` tries. Whole blocks of keys are left out: probes reach the same error with fewer keys.
import type { Settings } from '../../core/attributes.js';
import { attentionWork, exactWork, type Workload } from '../../core/workload.js';
import { shareAbove } from '../../shared/near-field.js';
import type { Values } from './attributes.js';

/** With fewer, the window and the probes cost about as much as all keys. */
const fewestKeys = 512;

const ladder = (form: Settings, thresholds: number[]): Settings[] =>
  thresholds.map((threshold) => ({ select: 'probes', block: 32, ...form, threshold, precision: 'int8' }));

export function candidates({ queries, keys, causal }: Workload): Settings[] {
  if (keys < fewestKeys || queries < fewestKeys / 4) return [];
  if (causal) return ladder({}, [4, 2.5, 1.5, 0.9]);
  // Sorted queries suit images, and a window suits sequences.
  return [...ladder({ temper: 0.25 }, [1.7, 1.4, 1.2, 1.05]), ...ladder({ window: 32 }, [1.5, 1])];
}

export function work(site: Workload, { select, block, keep, threshold, sort }: Values): number {
  const kept = select === 'probes' ? shareAbove(threshold) : keep;
  // Besides the kept keys: choosing them, the landmarks, and the window or the sorting.
  return exactWork(site) * (kept + 2 / block) + attentionWork(site, site.causal ? 192 : 24 * sort);
}
