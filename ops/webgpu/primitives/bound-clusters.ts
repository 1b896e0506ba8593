// GroupSoftmax's `epsilon` step, as docs/operators/group-softmax.md gives it.
import { elementwise, kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { reshaped } from '../engine/view.js';
import { reductions } from '../wgsl/reductions.js';
import type { Clusters } from './clusters.js';
import { largestNorms, pointRoles, type Points, points } from './points.js';

const deltaRoles = { norms: 'table', reach: 'float' } as const;

const delta = /* wgsl */ `
  fn findDelta() -> f32 {
    var largest = u.reach * 1e-30;
    for (var i = 0; i < u.norms.columns; i++) { largest = max(largest, bitcast<f32>(norms(0, i))); }
    return u.reach / largest;
  }`;

/** Gives each group the size and radius of the points that stay, and flags the others. */
const measureGroups = kernel(
  'measure groups',
  { ...pointRoles, ...deltaRoles, centres: 'input', labels: 'table', strays: 'outputTable', groups: 'output' },
  /* wgsl */ `${reductions}${points}${delta}
    fn run(at: Plane, g: i32) {
      let delta = findDelta();
      var size = 0.0;
      var radius = 0.0;
      for (var rank = lane; rank < pointCount(at); rank += LANES) {
        if (labels(0, rank) != g) { continue; }
        var squares = 0.0;
        for (var c = 0; c < u.rows.columns; c += 4) {
          let gap = rows4(positionOf(rank), c) - centres4(g, c);
          squares += dot(gap, gap);
        }
        if (sqrt(squares) > delta) {
          set_strays(0, rank, 1);
          continue;
        }
        size += 1;
        radius = max(radius, sqrt(squares));
      }
      let both = vec2f(sumOfAll(size), maxOfAll(radius));
      if (lane < 2) { set_groups(g, lane, both[lane]); }
    }`,
);

const chooseDestinations = elementwise(
  'choose destinations',
  { ...deltaRoles, centres: 'input', groups: 'input', destinations: 'outputTable' },
  /* wgsl */ `
    let delta = findDelta();
    var i = select(0, row, groups(row, 1) > delta / 2);
    for (; i < row; i++) {
      var squares = 0.0;
      for (var c = 0; c < u.centres.columns; c += 4) {
        let gap = centres4(i, c) - centres4(row, c);
        squares += dot(gap, gap);
      }
      let apart = sqrt(squares);
      if (groups(i, 0) > 0 && apart + groups(i, 1) <= delta && apart + groups(row, 1) <= delta / 2) { break; }
    }
    set_destinations(0, row, i);`,
  delta,
);

const mergeGroups = elementwise(
  'merge groups',
  { centres: 'input', groups: 'input', destinations: 'table', merged: 'output' },
  /* wgsl */ `
    let anchor = centres(row, column);
    var sums = vec2f();
    for (var j = row; j < u.gridRows; j++) {
      if (destinations(0, j) == row) { sums += groups(j, 0) * vec2f(centres(j, column) - anchor, 1); }
    }
    set_merged(row, column, anchor + sums.x / max(sums.y, 1));`,
);

const relabel = kernel(
  'relabel points',
  {
    ...pointRoles,
    strays: 'table',
    destinations: 'table',
    labels: 'outputTable',
    used: 'outputTable',
    merged: 'output',
  },
  /* wgsl */ `${reductions}${points}
    fn run(at: Plane, part: i32) {
      let own = shareOf(0, pointCount(at));
      var count = 0;
      for (var rank = own.x; rank < own.y; rank++) { count += strays(0, rank); }
      let outliers = tally(count);
      var next = u.destinations.columns + outliers.before;
      for (var rank = own.x; rank < own.y; rank++) {
        if (strays(0, rank) == 0) {
          set_labels(0, rank, destinations(0, labels(0, rank)));
          continue;
        }
        for (var c = 0; c < u.rows.columns; c++) { set_merged(next, c, rows(positionOf(rank), c)); }
        set_labels(0, rank, next);
        next++;
      }
      if (lane == 0) { set_used(0, 0, u.destinations.columns + outliers.total); }
    }`,
);

/**
 * Splits off outliers and merges close clusters, so that each key is within δ = reach / (the largest query norm) of its
 * centre. A cluster that joined another stays behind, empty. The outliers follow.
 */
export function boundClusters(gpu: Recorder, keys: Points, queries: Points, reach: number, old: Clusters): Clusters {
  const { heads, rows: count, columns } = old.centres;
  const norms = largestNorms(gpu, queries, 1024);
  const all = {
    ...keys,
    ...old,
    reach,
    norms: reshaped(norms, heads, 1, (norms.heads / heads) * norms.columns),
    groups: gpu.zeros(heads, count, 2),
    strays: gpu.table(heads, 1, keys.rows.rows),
    destinations: gpu.table(heads, 1, count),
    used: gpu.table(heads, 1, 1),
    merged: gpu.zeros(heads, count + keys.rows.rows, columns),
  };
  gpu.dispatch(measureGroups, heads, count, all);
  gpu.forEach(chooseDestinations, [heads, count, 1], all);
  gpu.forEach(mergeGroups, old.centres, all);
  gpu.dispatch(relabel, heads, 1, all);
  return { centres: all.merged, labels: old.labels, used: all.used };
}
