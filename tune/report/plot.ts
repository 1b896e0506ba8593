import { scaleLog, type ScaleLogarithmic } from 'd3-scale';
import type { Option, SiteResult, TuneResult } from '../search/result.js';
import { html, type Markup } from './html.js';
import { figure, gain, gainName, settingsOf } from './wording.js';

export type Colours = (op: string) => string;

const [width, height] = [360, 270];
const [left, right, top, bottom] = [54, 348, 12, 228];
/** A logarithmic axis has no 0, so errors that are only rounding get a row of their own under it. */
const [negligible, axisBottom] = [1e-6, bottom - 26];

/** Each option's error against its gain over exact attention. */
export function optionsPlot({ options, chosen }: SiteResult, unit: TuneResult['costUnit'], colours: Colours): Markup {
  const points = options
    .map((option, index) => ({ option, speed: gain(options[0].cost, option.cost), isChosen: index === chosen }))
    .filter(({ option, speed }) => speed > 0 && Number.isFinite(speed + option.error))
    .sort((a, b) => Number(a.isChosen) - Number(b.isChosen));
  const speeds = points.map(({ speed }) => speed);
  const errors = points.map(({ option }) => option.error).filter((error) => error >= negligible);
  const x = scaleLog([Math.min(1, ...speeds) / 1.25, Math.max(2, ...speeds) * 1.25], [left, right]);
  const y = scaleLog([Math.min(0.01, ...errors), Math.max(0.1, ...errors)], [axisBottom, top]).nice();

  const upright = (speed: number): Markup =>
    html`<path class="${speed === 1 ? 'axis' : 'grid'}" d="M${pixel(x(speed))} ${top}V${bottom}" />
      <text x="${pixel(x(speed))}" y="${bottom + 18}">${figure(speed)}×</text>`;
  const level = (at: number, label: string): Markup =>
    html`<path class="grid" d="M${left} ${pixel(at)}H${right}" />
      <text class="end" x="${left - 5}" y="${pixel(at) + 4}">${label}</text>`;
  const marks = points.map(({ option, speed, isChosen }) => {
    const at = `${pixel(x(speed))} ${pixel(option.error < negligible ? bottom : y(option.error))}`;
    return html`<g class="point" transform="translate(${at})" fill="${colours(option.op)}">
      <title>${option.op} ${settingsOf(option)}: ${figure(speed)}×, error ${figure(option.error)}</title>
      ${isChosen && ring}${option.heads ? diamond : disc}
    </g>`;
  });
  const missing = options.length - points.length;
  return html`<figure>
    <svg class="plot" viewBox="0 0 ${width} ${height}" role="img" aria-label="The error and the speed of each option">
      ${ticks(x).map(upright)}${ticks(y).map((error) => level(y(error), figure(error)))}${level(bottom, '≈ 0')}
      <text x="${(left + right) / 2}" y="${height - 5}">${gainName(unit)} over exact attention →</text>
      <text transform="translate(10 ${bottom / 2}) rotate(-90)">Error at the site</text>
      ${marks}
    </svg>
    <figcaption>${legend(options, colours)}${missing > 0 && ` Not finite, so not drawn: ${missing}.`}</figcaption>
  </figure>`;
}

const disc = html`<circle r="4" />`;
const diamond = html`<path d="M0-6 5 0 0 6-5 0z" />`;
const ring = html`<circle class="ring" r="8.5" />`;

const pixel = (position: number): number => Math.round(position * 10) / 10;

/** 1, 2 and 5 in each decade, or only the powers of ten where those would crowd. */
function ticks(scale: ScaleLogarithmic<number, number>): number[] {
  const leading = (digits: string): number[] =>
    scale.ticks().filter((at) => digits.includes(at.toExponential().split('e')[0]));
  const fine = leading('125');
  return fine.length <= 7 ? fine : leading('1');
}

const key = (shape: Markup, colour: string, label: string): Markup =>
  html`<span class="key"
    ><svg viewBox="-10 -10 20 20" fill="${colour}" aria-hidden="true">${shape}</svg>${label}</span
  >`;

export const operatorKey = (op: string, colours: Colours): Markup => key(disc, colours(op), op);

function legend(options: readonly Option[], colours: Colours): Markup {
  const operators = [...new Set(options.map(({ op }) => op))].map((op) => operatorKey(op, colours));
  const split = options.some(({ heads }) => heads) && key(diamond, 'currentColor', 'some heads only');
  return html`${operators}${split}${key(ring, 'none', 'chosen')}`;
}
