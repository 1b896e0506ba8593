// Cutting tokens into blocks, on arrays of numbers.
import { chunks, count, dot, minus, type Row, sum, weightedMean } from '../../shared/reference/attention.js';
import { thinned } from '../../shared/reference/clustering.js';
import type { LiveHead } from '../../shared/reference/padding.js';
import { directionSamples, type Plan, powerIterations, sortLevels } from './attributes.js';

export interface Block {
  positions: number[];
  rows: Row[];
  mean: Row;
  sink: boolean;
  dense: boolean;
}

export const combination = (rows: readonly Row[], weights: readonly number[]): Row =>
  rows[0].map((_, c) => sum(rows.map((row, i) => weights[i] * row[c])));

/** Where the points lie along their principal direction, as their products with the probes measure it. */
function project(points: readonly Row[], probes: readonly Row[]): number[] {
  const shifted = points.map((point) => minus(point, points[0]));
  const sample = shifted.filter((_, rank) => rank % Math.ceil(points.length / directionSamples) === 0);
  const mean = weightedMean(sample);
  const centred = sample.map((point) => minus(point, mean));
  const products = (rows: readonly Row[], other: Row): number[] => rows.map((row) => dot(row, other));
  const normalOf = (direction: Row): Row => combination(probes, products(probes, direction));
  const iterate = (normal: Row): Row => normalOf(combination(centred, products(centred, normal)));
  return products(shifted, count(powerIterations).reduce(iterate, normalOf(centred[0])));
}

function sorted(blocks: number[][], rows: readonly Row[], probes: readonly Row[], size: number): number[][] {
  const depth = Math.ceil(Math.log2(blocks.length));
  for (const level of count(sortLevels)) {
    const parts = 2 ** Math.floor((level * depth) / sortLevels);
    const order = count(parts).flatMap((part) => {
      const members = blocks
        .filter((_, m) => Math.floor((m * parts) / blocks.length) === part)
        .flat()
        .sort((a, b) => a - b);
      const along = project(
        members.map((position) => rows[position]),
        probes,
      );
      return count(members.length)
        .sort((a, b) => along[a] - along[b])
        .map((i) => members[i]);
    });
    blocks = chunks(order, size);
  }
  return blocks;
}

export function cut(live: number[], rows: readonly Row[], probes: readonly Row[], plan: Plan): Block[] {
  const blocks = chunks(live, plan.block);
  const ranks = chunks(count(live.length), plan.block);
  const sink = ranks.map((own) => own.some((rank) => rank < plan.sink));
  const dense = ranks.map((own) => own.some((rank) => rank >= live.length - plan.dense));
  const free = count(blocks.length).filter((m) => !sink[m] && !dense[m]);
  if (plan.sorts && free.length > 1) {
    blocks.splice(
      free[0],
      free.length,
      ...sorted(
        free.map((m) => blocks[m]),
        rows,
        probes,
        plan.block,
      ),
    );
  }
  return blocks.map((positions, m) => {
    const own = positions.map((position) => rows[position]);
    return { positions, rows: own, mean: weightedMean(own), sink: sink[m], dense: dense[m] };
  });
}

/** What all keys have in common changes no weight, so queries are compared by the centred keys. */
export function cutQueries(head: LiveHead, plan: Plan): Block[] {
  const meanKey = weightedMean(head.keys);
  const keyProbes = thinned(head.keys).map((key) => minus(key, meanKey));
  return cut(head.liveQueries, head.queries, keyProbes, plan);
}
