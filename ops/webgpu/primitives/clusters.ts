// Assigning points to centres, and centres to the means of their points.
import { elementwise, kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, type View } from '../engine/view.js';
import { reductions } from '../wgsl/reductions.js';
import { productTile, tileProduct } from '../wgsl/tile-product.js';
import { pointRoles, type Points, points } from './points.js';

/** A partition of each head's points. */
export interface Clusters {
  centres: View;
  /** A table `[heads, 1, points]`, by the point's rank. */
  labels: View;
  /** A table of the number of centres in use; all if absent. */
  used?: View;
}

// An origin among the points keeps an offset that they share from cancelling in float32. The centre nearest to the mean
// of the centres is one even when an outlier drags that mean away.
const chooseOrigin = kernel(
  'choose an origin',
  { centres: 'input', origin: 'output' },
  /* wgsl */ `${reductions}
    fn run(at: Plane, part: i32) {
      for (var c = lane; c < u.centres.columns; c += LANES) {
        var sum = 0.0;
        for (var g = 0; g < u.centres.rows; g++) { sum += centres(g, c); }
        set_origin(0, c, sum / f32(u.centres.rows));
      }
      storageBarrier();
      var least = 3e38;
      var nearest = 0;
      for (var g = lane; g < u.centres.rows; g += LANES) {
        var squares = 0.0;
        for (var c = 0; c < u.centres.columns; c++) {
          let gap = centres(g, c) - origin(0, c);
          squares += gap * gap;
        }
        if (squares < least) { least = squares; nearest = g; }
      }
      nearest = bestOfAll(-least, nearest);
      storageBarrier();
      for (var c = lane; c < u.centres.columns; c += LANES) { set_origin(0, c, centres(nearest, c)); }
    }`,
);

// Measured from any origin, (x − c)ᵀM(x − c) = xᵀMx − 2 (x·Mc − c·Mc / 2). So the nearest centre has the largest
// x·w − threshold, where w = Mc and threshold = c·w / 2.
const fitClassifier = kernel(
  'fit a classifier',
  { centres: 'input', origin: 'input', metric: 'input', weights: 'output', thresholds: 'output' },
  /* wgsl */ `${reductions}
    fn run(at: Plane, g: i32) {
      var sum = 0.0;
      for (var c = lane; c < u.centres.columns; c += LANES) {
        let centred = centres(g, c) - origin(0, c);
        var weight = select(centred, 0, has_metric());
        for (var k = 0; k < u.metric.rows; k++) { weight += (centres(g, k) - origin(0, k)) * metric(k, c); }
        set_weights(g, c, weight);
        sum += centred * weight;
      }
      let threshold = 0.5 * sumOfAll(sum);
      if (lane == 0) { set_thresholds(0, g, threshold); }
    }`,
);

const classify = kernel(
  'label points',
  { ...pointRoles, origin: 'input', weights: 'input', thresholds: 'input', labels: 'outputTable' },
  /* wgsl */ `${reductions}${points}
    ${tileProduct(
      { element: 'rows(positionOf(i), k) - origin(0, k)', alongDepth: 'true' },
      { element: 'weights(i, k)', alongDepth: 'true' },
    )}
    fn run(at: Plane, part: i32) {
      let size = vec2i(agreed(pointCount(at)), u.weights.rows);
      if (part * TILE >= size.x) { return; }
      var best = vec4f(-3e38);
      var winners = vec4f();
      for (var first = 0; first < size.y; first += TILE) {
        let products = tileProduct(vec2i(part * TILE, first), size, 0, u.rows.columns);
        for (var j = 0; j < 4; j++) {
          let g = min(first + 4 * member + j, size.y);
          let scores = select(vec4f(-3e38), products[j] - thresholds(0, min(g, size.y - 1)), g < size.y);
          winners = select(winners, vec4f(f32(g)), scores > best);
          best = select(best, scores, scores > best);
        }
      }
      let firstBest = -maxOverMembers(-select(vec4f(f32(size.y - 1)), winners, best == maxOverMembers(best)));
      let rank = part * TILE + 4 * team + member;
      if (member < 4 && rank < size.x) { set_labels(0, rank, i32(firstBest[member])); }
    }`,
);

/** Labels each point with the first centre that minimises (x − c)ᵀ M (x − c). M is the identity if absent. */
export function assignNearest(gpu: Recorder, of: Points, { centres, labels }: Clusters, metric?: View): void {
  const { heads, rows, columns } = centres;
  const classifier = {
    origin: gpu.workspace('origin', heads, 1, columns),
    weights: gpu.workspace('weights', heads, rows, columns),
    thresholds: gpu.workspace('thresholds', heads, 1, rows),
  };
  gpu.dispatch(chooseOrigin, heads, 1, { centres, ...classifier });
  gpu.dispatch(fitClassifier, heads, rows, { centres, metric, ...classifier });
  gpu.dispatch(classify, heads, ceilDiv(of.rows.rows, productTile), { ...of, ...classifier, labels });
}

const meanSlice = 32;

// A workgroup for each cluster and slice of channels, so no sum needs atomics. Its lanes search the labels together,
// and its teams then share the points. Those are summed as differences from a team's first, so that a shared offset
// costs no precision and equal points have exactly their own mean.
const average = kernel(
  'segment means',
  { ...pointRoles, labels: 'table', used: 'table', earlier: 'input', means: 'output', sizes: 'output', slices: 'int' },
  /* wgsl */ `${points}
    var<workgroup> matches: array<u32, LANES>;
    var<workgroup> teamMeans: array<vec4f, LANES>;
    var<workgroup> teamSizes: array<f32, 8>;

    fn averageInTeams(count: i32, cluster: i32, channel: i32) {
      var anchor = vec4f();
      var sum = vec4f();
      var size = 0;
      for (var first = 0; first < count; first += 32 * LANES) {
        var found = 0u;
        for (var i = lane; i < min(32 * LANES, count - first); i += LANES) {
          found |= u32(labels(0, first + i) == cluster) << u32(i / LANES);
        }
        workgroupBarrier();
        matches[lane] = found;
        workgroupBarrier();
        for (var word = team; word < LANES; word += 8) {
          for (var bits = matches[word]; bits != 0; bits &= bits - 1) {
            let x = rows4(positionOf(first + i32(firstTrailingBit(bits)) * LANES + word), channel);
            anchor = select(anchor, x, size == 0);
            sum += x - anchor;
            size++;
          }
        }
      }
      teamMeans[lane] = anchor + sum / f32(max(size, 1));
      if (member == 0) { teamSizes[team] = f32(size); }
      workgroupBarrier();
    }

    fn joined(mean: f32, size: f32, other: f32, otherSize: f32) -> f32 {
      if (otherSize == 0) { return mean; }
      return select(other, mean + (other - mean) * (otherSize / (size + otherSize)), size > 0);
    }

    fn run(at: Plane, part: i32) {
      let cluster = part / u.slices;
      if (cluster >= used_at(at, 0, 0, u.means.rows)) { return; }
      let first = part % u.slices * ${meanSlice};
      averageInTeams(pointCount(at), cluster, first + 4 * member);
      if (lane >= ${meanSlice}) { return; }
      var mean = 0.0;
      var size = 0.0;
      for (var i = 0; i < 8; i++) {
        mean = joined(mean, size, teamMeans[8 * i + (lane >> 2)][lane & 3], teamSizes[i]);
        size += teamSizes[i];
      }
      let before = select(0, earlier(0, cluster), has_earlier());
      let c = first + lane;
      if (c < u.means.columns) { set_means(cluster, c, joined(means(cluster, c), before, mean, size)); }
      if (c == 0 && has_sizes()) { set_sizes(0, cluster, before + size); }
    }`,
);

/**
 * Writes the mean of each cluster's points, leaving the row of an empty cluster as it is, and its size. With `earlier`
 * sizes, the points join that many others, whose means are in `means`. Sizes are `[heads, 1, clusters]`.
 */
export function segmentMeans(
  gpu: Recorder,
  of: Points,
  { labels, used }: Pick<Clusters, 'labels' | 'used'>,
  results: { means: View; sizes?: View; earlier?: View },
): void {
  const { heads, rows, columns } = results.means;
  const slices = ceilDiv(columns, meanSlice) || 1;
  gpu.dispatch(average, heads, rows * slices, { ...of, labels, used, ...results, slices });
}

const labelWindows = elementwise(
  'label windows',
  { ...pointRoles, labels: 'outputTable', width: 'int', down: 'int', across: 'int' },
  /* wgsl */ `
    let count = pointCount(at);
    if (column >= count) { return; }
    var width = min(u.width, count);
    if (width == 0) {
      width = i32(round(sqrt(f32(count))));
      width += i32(width * width < count);
    }
    let down = timesOver(column / width, u.down, ceilDiv(count, width));
    set_labels(0, column, down * u.across + timesOver(column % width, u.across, width));`,
  points,
);

/** Points in rank order, in rows of `width` (0 for a square), cut into `down` × `across` windows. */
export interface Grid {
  width: number;
  down: number;
  across: number;
}

/** Gives a table of each point's window, for all heads. */
export function assignWindows(gpu: Recorder, of: Points, grid: Grid): View {
  const labels = gpu.table(1, 1, of.rows.rows);
  gpu.forEach(labelWindows, labels, { ...of, ...grid, labels });
  return labels;
}

const lookUp = elementwise(
  'look up centres',
  { centres: 'input', labels: 'table', nearest: 'output' },
  'set_nearest(row, column, centres(labels(0, row), column));',
);

/** Each point's centre. */
export function centresOf(gpu: Recorder, { centres, labels }: Clusters): View {
  const nearest = gpu.zeros(centres.heads, labels.columns, centres.columns);
  gpu.forEach(lookUp, nearest, { centres, labels, nearest });
  return nearest;
}
