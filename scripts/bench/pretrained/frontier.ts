// Plots attention's speed against its error for one model, with a curve for each operator.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { inspect } from '../../../index.js';
import { loadModel } from '../../../runtime/node/index.js';
import { isBeaten } from '../../../tune/search/frontier.js';
import { asSamples, type Task } from '../../tasks/task.js';
import { machine } from '../console.js';
import { titleOf } from '../operators.js';
import { type Curve, plot } from '../plot.js';
import { type Figures, overall, surveySites } from '../sites.js';
import type { RowOptions } from './options.js';

const DOCS = fileURLToPath(new URL('../../../docs', import.meta.url));
const OPERATORS = ['BlockSparseAttn', 'GroupSoftmax', 'VQAttn', 'NystromAttn', 'SVDAttn'];

/** So many sites are measured, one from the middle of each equal stretch of the model. */
const SITES = 4;

interface Point {
  op: string;
  title: string;
  error: number;
  speed: number;
}

/** One for each candidate that all sites offer. */
function pointsOf(bySite: Figures[][]): Point[] {
  const titleFor = ({ choice }: Figures): string => titleOf([choice.op, choice.set ?? {}]);
  return bySite[0].flatMap((first) => {
    const title = titleFor(first);
    const same = bySite.flat().filter((figures) => titleFor(figures) === title);
    return same.length === bySite.length ? [{ op: first.choice.op, title, ...overall(same) }] : [];
  });
}

/** An operator's points that none of its others beats. No error means that attention stayed exact. */
function curveOf(op: string, points: Point[]): Curve {
  const own = points.filter((point) => point.op === op && point.error > 1e-5);
  const tradeoffs = own.map(({ error, speed }) => ({ cost: 1 / speed, loss: error }));
  const best = own.filter((_, at) => !isBeaten(tradeoffs[at], tradeoffs)).sort((a, b) => a.error - b.error);
  const isInt8 = op === 'FlashAttn';
  return {
    name: isInt8 ? 'FlashAttn precision=int8' : op,
    points: best.map(({ error, speed }) => [error, speed]),
    continuesLevel: isInt8,
  };
}

/** This chooses nothing and judges nothing, so it uses the development part. A short check writes to `scratch`. */
export async function plotFrontier(task: Task, options: RowOptions, scratch: string): Promise<void> {
  const path = await task.path();
  const model = await loadModel(path);
  const count = inspect(model).sites.length;
  const stretches = options.short ? 1 : Math.min(SITES, count);
  const indices = Array.from({ length: stretches }, (_, at) => Math.floor(((at + 0.5) * count) / stretches));
  const ops = ['FlashAttn', ...(options.ops ?? OPERATORS).filter((op) => op !== 'FlashAttn')];
  const bySite = await surveySites({
    path,
    model,
    indices,
    samples: asSamples(await task.samples('development')).slice(0, 1),
    runs: options.runs ?? 3,
    tried: { ops, fitOn: asSamples(await task.samples('tuning')).slice(0, 1) },
  });

  const points = pointsOf([...bySite.values()]);
  console.log('| Operator | Attention error | Speed against float32 |\n|---|---|---|');
  for (const { title, error, speed } of points) {
    console.log(`| \`${title}\` | ${error.toFixed(3)} | ${speed.toFixed(2)}× |`);
  }
  const svg = plot({
    title: `${task.title}: attention's speed against exact float32`,
    note: machine,
    across: { label: `Attention error, as the mean of sites ${indices.join(', ')}`, format: String },
    up: { format: (speed) => `${speed}×` },
    curves: ops.map((op) => curveOf(op, points)),
  });
  const folder = options.short ? scratch : DOCS;
  mkdirSync(folder, { recursive: true });
  const file = join(folder, `frontier-${task.name}.svg`);
  writeFileSync(file, svg);
  console.log(`Wrote ${file}.`);
}
