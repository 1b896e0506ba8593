// Curves as an SVG file, with both axes logarithmic.
import { scaleLog } from 'd3-scale';
import { html, type Markup } from '../../tune/report/html.js';

export interface Curve {
  /** Its first word is the label, and the rest goes under that. */
  name: string;
  points: [across: number, up: number][];
  /** Whether the line goes on from its last point to the right edge, as a level to beat. */
  continuesLevel?: boolean;
}

export interface Axis {
  /** The default is 1, 2 and 5 times the powers of ten, or on a long axis only the powers. */
  ticks?: number[];
  format(value: number): string;
}

export interface Plot {
  title: string;
  note: string;
  across: Axis & { label: string };
  up: Axis;
  /** The first is the rival, and is dashed. One without points keeps its colour from the others, and is not shown. */
  curves: Curve[];
}

const [width, height] = [640, 380];
const [left, right, top, bottom] = [56, 468, 52, 334];
const labelHeight = 31;

// An image cannot know the colour of the page behind it, so these are middle tones that show on white and on black.
const ink = '#767f8a';
const colours = [ink, '#2f81f7', '#a371f7', '#d9650d', '#2a9d4a', '#db5a9b'];

/** The range of the values, with a margin unless the axis has ticks of its own. */
function extent(values: number[], { ticks }: Axis): number[] {
  const margin = ticks ? 1 : 1.2;
  return [Math.min(...values) / margin, Math.max(...values) * margin];
}

function ticksOf(domain: number[], axis: Axis): number[] {
  const leading = domain[1] / domain[0] > 1000 ? /^1e/ : /^[125]e/;
  const all = scaleLog().domain(domain).ticks();
  return axis.ticks ?? all.filter((value) => leading.test(value.toExponential()));
}

export function plot({ title, note, across, up, curves }: Plot): string {
  const all = curves.flatMap(({ points }) => points);
  const xs = all.map(([value]) => value);
  const ys = all.map(([, value]) => value);
  const x = scaleLog().domain(extent(xs, across)).rangeRound([left, right]);
  const y = scaleLog().domain(extent(ys, up)).rangeRound([bottom, top]);

  const grid = (path: string): Markup => html`<path d="${path}" stroke="${ink}" opacity="0.25" />`;
  const upright = (value: number): Markup =>
    html`${grid(`M${x(value)} ${top}V${bottom}`)}
      <text x="${x(value)}" y="${bottom + 18}" text-anchor="middle">${across.format(value)}</text>`;
  const level = (value: number): Markup =>
    html`${grid(`M${left} ${y(value)}H${right}`)}
      <text x="${left - 6}" y="${y(value) + 4}" text-anchor="end">${up.format(value)}</text>`;

  const shown = curves.filter(({ points }) => points.length);
  const labelLevels = spread(shown.map(({ points }) => y(points.at(-1)![1])));
  const lines = shown.map((curve, at) => {
    const place = curves.indexOf(curve);
    const points = curve.points.map((point) => [x(point[0]), y(point[1])]);
    const [label, ...details] = curve.name.split(' ');
    return html`<g fill="${colours[place]}">
      <path
        d="M${points.join(' ')}${curve.continuesLevel ? `H${right}` : ''}"
        fill="none"
        stroke="${colours[place]}"
        stroke-width="2"
        stroke-dasharray="${place ? 'none' : '5 3'}"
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
    ${ticksOf(x.domain(), across).map(upright)}${ticksOf(y.domain(), up).map(level)}
    <text x="${(left + right) / 2}" y="${height - 8}" text-anchor="middle">${across.label}</text>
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
  // Those that went below the plot come back, and push the ones above them up.
  let lowest = bottom;
  for (const at of [...moved.keys()].sort((a, b) => moved[b] - moved[a])) {
    moved[at] = Math.min(moved[at], lowest);
    lowest = moved[at] - labelHeight;
  }
  return moved;
}
