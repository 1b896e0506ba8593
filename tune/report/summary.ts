import type { TuneResult } from '../search/result.js';
import { type Content, html, type Markup } from './html.js';
import { duration, figure, gain } from './wording.js';

export function verdict({ outcome, times, costUnit, target }: TuneResult): string {
  if (outcome === 'original') return 'Nothing faster was found: the model is unchanged';
  const how = `with ${outcome} attention`;
  if (costUnit !== 'ms') return `Tuned for ${target} by counted work, ${how}`;
  return times ? `${figure(gain(times.original, times.tuned))}× as fast, ${how}` : `Tuned ${how}`;
}

export function notesSection({ notes, stoppedBy }: TuneResult): Content {
  const stop = stoppedBy && `Stopped early (${stoppedBy})`;
  if (!stop && !notes.length) return undefined;
  return html`<section class="card notes">
    <h2>${stop ?? 'Before you rely on this'}</h2>
    <ul>
      ${notes.map((note) => html`<li>${note}</li>`)}
    </ul>
  </section>`;
}

interface Bar {
  label: string;
  value: number;
  /** The result's bar stands out. */
  tuned?: boolean;
}

/** Bars that are full at the largest value, or at `full`. */
function barsCard(title: string, bars: Bar[], show: (value: number) => string, caption: string, full = 0): Markup {
  const longest = Math.max(full, ...bars.map(({ value }) => value).filter(Number.isFinite));
  const rows = bars.map(
    ({ label, value, tuned }) =>
      html`<div class="bar ${tuned && 'tuned'}">
        <span>${label}</span><b>${show(value)}</b>
        <i><i style="width:${figure(100 * Math.min(1, value / longest || 0))}%"></i></i>
      </div>`,
  );
  return html`<section class="card">
    <h3>${title}</h3>
    ${rows}
    <p class="quiet">${caption}</p>
  </section>`;
}

function timeCard({ times, target }: TuneResult): Content {
  if (!times) return undefined;
  const bars = [
    { label: 'Original', value: times.original },
    { label: 'Exact kernels', value: times.exact },
    { label: 'Tuned', value: times.tuned, tuned: true },
  ];
  const where = target === 'cpu' ? '' : `, not on ${target}`;
  return barsCard('Time', bars, duration, `The whole model, on the CPU that tuned it${where}.`);
}

function errorCard({ metric, error, maxError, samples }: TuneResult): Markup {
  const bars = [
    { label: 'Original', value: 0 },
    { label: 'Tuned', value: error, tuned: true },
    { label: 'Budget', value: maxError },
  ];
  const caption = samples.heldOut
    ? `Against the original's outputs, on the worst held-out sample.`
    : `Against the original's outputs. No sample was held out from the search.`;
  return barsCard(`Error (${metric})`, bars, figure, caption);
}

function shareCard({ attentionShare }: TuneResult): Content {
  if (!attentionShare) return undefined;
  const { original, tuned } = attentionShare;
  const bars = [
    { label: 'Original', value: original },
    { label: 'Tuned', value: tuned, tuned: true },
  ];
  const bound = `If attention took no time, the original would be ${figure(1 / (1 - original))}× as fast.`;
  const percent = (share: number): string => `${figure(100 * share)}%`;
  return barsCard("Attention's time share", bars, percent, original < 1 ? bound : '', 1);
}

export const summaryCards = (result: TuneResult): Markup =>
  html`<div class="summary">${timeCard(result)}${errorCard(result)}${shareCard(result)}</div>`;
