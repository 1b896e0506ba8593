// Time against length as an SVG file, with both axes logarithmic.
import { scaleLog } from 'd3-scale';
import { html, type Markup } from '../../tune/report/html.js';

export interface Curve {
  /** Its first word is the label, and the rest goes under that. */
  name: string;
  /** In milliseconds, at each length. */
  times: number[];
}

export interface Plot {
  title: string;
  note: string;
  lengths: number[];
  /** The first is the rival, and is dashed. */
  curves: Curve[];
}

const [width, height] = [640, 380];
const [left, right, top, bottom] = [56, 468, 52, 334];
const labelHeight = 31;

// An image cannot know the colour of the page behind it, so these are middle tones that show on white and on black.
const ink = '#767f8a';
const colours = [ink, '#2f81f7', '#a371f7', '#d9650d', '#2a9d4a', '#db5a9b'];

export function plot({ title, note, lengths, curves }: Plot): string {
  const all = curves.flatMap(({ times }) => times);
  const x = scaleLog()
    .domain([lengths[0], lengths.at(-1)!])
    .rangeRound([left, right]);
  const y = scaleLog()
    .domain([Math.min(...all) / 1.2, Math.max(...all) * 1.2])
    .rangeRound([bottom, top]);

  const grid = (path: string): Markup => html`<path d="${path}" stroke="${ink}" opacity="0.25" />`;
  const upright = (tokens: number): Markup =>
    html`${grid(`M${x(tokens)} ${top}V${bottom}`)}
      <text x="${x(tokens)}" y="${bottom + 18}" text-anchor="middle">${tokens.toLocaleString('en')}</text>`;
  const level = (time: number): Markup =>
    html`${grid(`M${left} ${y(time)}H${right}`)}
      <text x="${left - 6}" y="${y(time) + 4}" text-anchor="end"
        >${time < 1000 ? `${time} ms` : `${time / 1000} s`}</text
      >`;
  const decades = y.ticks().filter((time) => time.toExponential().startsWith('1e'));

  const labelLevels = spread(curves.map(({ times }) => y(times.at(-1)!)));
  const lines = curves.map(({ name, times }, at) => {
    const points = times.map((time, index) => [x(lengths[index]), y(time)]);
    const [label, ...details] = name.split(' ');
    return html`<g fill="${colours[at]}">
      <path
        d="M${points.join(' ')}"
        fill="none"
        stroke="${colours[at]}"
        stroke-width="2"
        stroke-dasharray="${at ? 'none' : '5 3'}"
      />
      ${points.map(([cx, cy]) => html`<circle cx="${cx}" cy="${cy}" r="2.5" />`)}
      <text x="${right + 10}" y="${labelLevels[at]}" font-weight="bold">${label}</text>
      <text x="${right + 10}" y="${labelLevels[at] + 14}" font-size="12">${details.join(' ')}</text>
    </g>`;
  });

  const svg = html`<svg
    xmlns="http://www.w3.org/2000/svg"
    width="${width}"
    height="${height}"
    viewBox="0 0 ${width} ${height}"
    font-family="sans-serif"
    font-size="13"
    fill="${ink}"
  >
    <title>${title}</title>
    <text x="${left}" y="18" font-weight="bold">${title}</text>
    <text x="${left}" y="36" font-size="12">${note}</text>
    ${lengths.map(upright)}${decades.map(level)}
    <text x="${(left + right) / 2}" y="${height - 8}" text-anchor="middle">Tokens</text>
    ${lines}
  </svg>`;
  return `${svg.text}\n`;
}

/** Moves labels down until none overlaps the one above. */
function spread(levels: number[]): number[] {
  const moved = [...levels];
  let free = -Infinity;
  for (const at of [...levels.keys()].sort((a, b) => levels[a] - levels[b])) {
    moved[at] = Math.max(levels[at], free);
    free = moved[at] + labelHeight;
  }
  return moved;
}
