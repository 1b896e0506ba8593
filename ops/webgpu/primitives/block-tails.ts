// What the blocks that a query block skips add to all of its outputs.
import { elementwise } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { transposed, type View } from '../engine/view.js';
import type { Pooled } from './blocks.js';
import { pointRoles, type Points, points } from './points.js';
import { sumRows } from './statistics.js';

// A block passes the gate if the product of the means is larger than the error that pooling is estimated to cause.
const gate = elementwise(
  'gate skipped blocks',
  {
    shares: 'input',
    skipped: 'input',
    queries: 'input',
    keys: 'input',
    queryDeviations: 'input',
    keyDeviations: 'input',
    weights: 'output',
  },
  /* wgsl */ `
    if (skipped(row, column) == 0) { return; }
    var products = vec3f();
    for (var c = 0; c < u.keyDeviations.columns; c += 4) {
      let q = queries4(row, c);
      let k = keys4(column, c);
      products += vec3f(dot(q, k), dot(queryDeviations4(row, c), k), dot(q, keyDeviations4(column, c)));
    }
    let passes = !has_keyDeviations() || abs(products.x) > abs(products.y) + abs(products.z);
    set_weights(row, column, select(0, shares(row, column), passes));`,
);

/** The shares of the skipped blocks, and zeros elsewhere. With deviations, only of those that pass the gate. */
export function skippedShares(gpu: Recorder, shares: View, skipped: View, queries: Pooled, keys: Pooled): View {
  const weights = gpu.zeros(shares.heads, shares.rows, shares.columns);
  const deviations = { queryDeviations: queries.deviations, keyDeviations: keys.deviations };
  gpu.forEach(gate, weights, { shares, skipped, queries: queries.means, keys: keys.means, ...deviations, weights });
  return weights;
}

const amend = elementwise(
  'add tails',
  { ...pointRoles, block: 'int', totals: 'input', shifts: 'input', output: 'output', rectifies: 'int' },
  /* wgsl */ `
    if (row >= pointCount(at)) { return; }
    let total = totals(0, row / u.block);
    let shift = shifts(row / u.block, column);
    let kept = output(positionOf(row), column);
    set_output(positionOf(row), column, select(kept + total * shift, (1 - total) * kept + shift, u.rectifies != 0));`,
  points,
);

export interface Tail {
  block: number;
  /** From `skippedShares`. */
  weights: View;
  /** A row for each query block. */
  shifts: View;
  rectifies: boolean;
}

/** With w the sum of its block's weights, a live query's output O becomes O + w · shift, or (1 − w) · O + shift. */
export function addTail(gpu: Recorder, queries: Points, { weights, ...tail }: Tail, output: View): void {
  gpu.forEach(amend, output, { ...queries, ...tail, totals: sumRows(gpu, transposed(weights)), output });
}
