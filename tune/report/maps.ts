import { scaleLinear, scaleSqrt } from 'd3-scale';
import { encode } from 'fast-png';
import type { AttentionMaps } from '../search/result.js';
import { html, type Markup } from './html.js';
import { figure } from './wording.js';

/** Red, green and blue from dark to light, so that the order survives grey print and colour blindness. */
const stops = [
  [12, 10, 44],
  [84, 28, 124],
  [186, 56, 112],
  [248, 140, 72],
  [252, 246, 180],
];
const shades = 64;
const ramp = scaleLinear(
  stops.map((_, index) => (index * (shades - 1)) / (stops.length - 1)),
  stops,
);
const palette = Array.from({ length: shades }, (_, shade) => ramp(shade).map(Math.round));

function picture(cells: readonly (readonly number[])[], label: string): Markup {
  const data = Uint8Array.from(cells.flat());
  const png = encode({ width: cells[0].length, height: cells.length, data, depth: 8, channels: 1, palette });
  return html`<img alt="${label}" src="data:image/png;base64,${Buffer.from(png).toString('base64')}" />`;
}

/** Both maps on one scale: the square root of the weight, which shows the faint ones too. */
export function mapsFigure({ head, queries, keys, exact, approximate }: AttentionMaps): Markup | undefined {
  if (!exact[0]?.length || !approximate[0]?.length) return undefined;
  const weights = [exact, approximate].flat(2).filter(Number.isFinite);
  // Pooled maps can be nearly flat, so the scale starts at the least weight. Negative ones are drawn as 0.
  const [least, most] = [Math.max(0, Math.min(...weights)), Math.max(...weights)];
  const shade = scaleSqrt(least < most ? [least, most] : [0, 1], [0, shades - 1]).clamp(true);
  const map = (cells: number[][], label: string): Markup => {
    const shaded = cells.map((row) => row.map((cell) => Math.round(shade(cell))));
    return html`<div>${label}${picture(shaded, `${label} attention weights`)}</div>`;
  };
  const labels = [0, 0.5, 1].map((along) => html`<span>${figure(shade.invert(along * (shades - 1)))}</span>`);
  return html`<figure>
    <div class="maps">${map(exact, 'Exact')}${map(approximate, 'Approximate')}</div>
    <div class="scale">${picture([[...palette.keys()]], 'The colour scale')}${labels}</div>
    <figcaption>
      Head ${head}: ${queries} queries down, ${keys} keys across. A cell is the weight that its queries give to its
      keys, on average.
    </figcaption>
  </figure>`;
}
