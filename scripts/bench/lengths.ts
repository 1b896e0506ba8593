// Times a few forms of attention at each length, and plots them for the docs.
import { writeFileSync } from 'node:fs';
import { machine, milliseconds } from './console.js';
import { type Contender, onKernels, onStock } from './group.js';
import { medians } from './measure.js';
import { blockSparse, flash, group, nystrom, oursOn, type Setup, titleOf, vq } from './operators.js';
import { type Curve, plot } from './plot.js';
import { channels, heads, multiHeadAttention, qkv } from './stock.js';

const file = 'docs/time-against-length.svg';
const lengths = [256, 512, 1024, 2048, 4096, 8192, 16_384];
const [quadratic, linear] = [
  [flash, blockSparse],
  [nystrom, group, vq],
];

/** Of MultiHeadAttention, and then of each setup. */
async function timesAt(tokens: number): Promise<number[]> {
  const feeds = qkv(tokens);
  const contender = (setup: Setup): Contender => onKernels(() => oursOn(setup, feeds));
  const slow = [onStock(() => multiHeadAttention(tokens)), ...quadratic.map(contender)];
  // A run of seconds is its own average, so the slow forms get fewer.
  const slowRuns = Math.floor(24_576 / tokens);
  return [...(await medians(slow, slowRuns)), ...(await medians(linear.map(contender), Math.max(slowRuns, 9)))];
}

export async function plotLengths(): Promise<void> {
  const names = ['MultiHeadAttention (stock)', ...[...quadratic, ...linear].map(titleOf)];
  const curves = names.map((name): Curve => ({ name, points: [] }));
  for (const tokens of lengths) (await timesAt(tokens)).forEach((time, at) => curves[at].points.push([tokens, time]));
  for (const { name, points } of curves)
    console.log(`${name}: ${points.map(([, time]) => milliseconds(time)).join(', ')}`);
  const title = `Time of one attention layer: ${heads} heads of ${channels}, float32`;
  const across = { label: 'Tokens', ticks: lengths, format: (tokens: number) => tokens.toLocaleString('en') };
  const up = { format: (time: number) => (time < 1000 ? `${time} ms` : `${time / 1000} s`) };
  writeFileSync(new URL(`../../${file}`, import.meta.url), plot({ title, note: machine, across, up, curves }));
  console.log(`Wrote ${file}, for ${lengths.join(', ')} tokens.`);
}
