import type { Option, TuneResult } from '../search/result.js';

const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });

export function figure(value: number): string {
  if (!Number.isFinite(value)) return value === Infinity ? '∞' : 'n/a';
  const rounded = Number(value.toPrecision(3));
  return rounded && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

export const duration = (ms: number): string => (ms < 1000 ? `${figure(ms)} ms` : `${figure(ms / 1000)} s`);

export const costIn = (unit: TuneResult['costUnit'], cost: number): string =>
  unit === 'ms' ? duration(cost) : compact.format(cost);

/** How many times less `after` is than `before`. */
export const gain = (before: number, after: number): number => (before === after ? 1 : before / after);

export const gainName = (unit: TuneResult['costUnit']): string => (unit === 'ms' ? 'Speed-up' : 'Work saved');

export function settingsOf({ set, heads }: Pick<Option, 'set' | 'heads'>): string {
  const settings = Object.entries(set).map(([name, value]) => `${name}=${value}`);
  return [...settings, ...(heads ? [`key heads ${heads.join(', ')} only`] : [])].join(' · ');
}
