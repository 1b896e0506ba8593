// The online softmax, which joins a shape of workgroup with a source of keys.
import { elementwise, type Kernel, kernel, type Roles } from '../../engine/kernel.js';
import { quarters, scoring, scoringRoles } from '../../wgsl/logits.js';
import { reductions } from '../../wgsl/reductions.js';
import { type Shape, tileSize } from './shapes.js';

const resultRoles = { queryOrder: 'table', output: 'output', emptyBits: 'int' } as const;

const results = /* wgsl */ `${quarters}
  fn queryAt(row: i32) -> i32 { return queryOrder_or(0, row, row); }

  fn writeMean(query: i32, channel: i32, sum: f32, weight: f32) {
    set_output_bits(query, channel, select(bitcast<u32>(sum / weight), u32(u.emptyBits), weight == 0));
  }`;

const roles = {
  ...resultRoles,
  ...scoringRoles,
  q: 'input',
  k: 'input',
  v: 'input',
  /** If present, gets each row's top logit and total weight, and `output` gets sums: a set of rows for each split. */
  totals: 'output',
  queryCount: 'int',
  splits: 'int',
  slices: 'int',
} as const;

const softmax = ({ rows, chunks }: Shape): string => /* wgsl */ `
  const TILE = ${tileSize};
  const ROWS = ${rows};
  const CHUNKS = ${chunks};
  var<private> ownRows: vec4i;
  var<private> ownQueries: vec4i;
  var<private> firstChannel: i32;
  var<private> top: vec4f;
  var<private> total: vec4f;
  var<private> sums: array<mat4x4f, CHUNKS>;

  fn keyOrNone(index: i32, end: i32) -> i32 { return select(-1, keyAt(min(index, end - 1)), index < end); }

  // A lane's keys lie 8 apart.
  fn logitsOf(products: mat4x4f, first: i32, end: i32) -> mat4x4f {
    var logits = products;
    for (var j = 0; j < 4; j++) {
      let index = first + 8 * j;
      logits[j] = select(vec4f(NEVER), adjust(scoresOf(logits[j]) * 0.25, min(index, end - 1)), index < end);
    }
    return logits;
  }

  fn largestOf(x: mat4x4f) -> vec4f { return max(max(x[0], x[1]), max(x[2], x[3])); }
  fn faded(x: mat4x4f, fade: vec4f) -> mat4x4f { return mat4x4f(x[0] * fade, x[1] * fade, x[2] * fade, x[3] * fade); }

  fn raiseTop(candidate: vec4f) {
    let fade = select(vec4f(1), weigh(top, candidate), candidate > top);
    top = max(top, candidate);
    total *= fade;
    for (var chunk = 0; chunk < CHUNKS; chunk++) { sums[chunk] = faded(sums[chunk], fade); }
  }

  fn weightsOf(x: mat4x4f) -> mat4x4f {
    let weights = mat4x4f(weigh(x[0], top), weigh(x[1], top), weigh(x[2], top), weigh(x[3], top));
    total += weights * vec4f(1);
    return weights;
  }

  // The keys of one split, in whole tiles.
  fn splitOf(keys: i32, split: i32) -> vec2i {
    return min(TILE * ceilDiv(keys, TILE * u.splits) * vec2i(split, split + 1), vec2i(keys));
  }

  fn writeChannel(channel: i32, values: vec4f, split: i32, count: i32) {
    for (var i = 0; i < count; i++) {
      let partial = split * u.queryCount + ownRows[i];
      if (has_totals()) {
        set_output(partial, channel, values[i]);
        if (channel == 0) { set_totals(partial, 0, top[i]); set_totals(partial, 1, total[i]); }
      } else if (ownQueries[i] >= 0) {
        writeMean(ownQueries[i], channel, values[i], total[i]);
      }
    }
  }

  fn run(at: Plane, part: i32) {
    // Last queries first: under a causal mask they take longest.
    let task = u.gridParts - 1 - part;
    let split = task / u.slices % u.splits;
    let rows = beginTile(at, task / u.slices / u.splits);
    if (rows.x >= rows.y) { return; }
    firstChannel = task % u.slices * CHUNKS * TILE;
    ownRows = min(rows.x + ownRow() + vec4i(0, 1, 2, 3), vec4i(rows.y - 1));
    for (var i = 0; i < 4; i++) { ownQueries[i] = queryAt(ownRows[i]); }
    top = vec4f(FLOOR);
    walk(at, rows, split);
    if (!gather()) { return; }
    for (var c = 0; c < 4 * CHUNKS; c++) {
      let channel = firstChannel + TILE * (c >> 2) + 4 * member + (c & 3);
      if (channel < u.v.columns) { writeChannel(channel, sums[c >> 2][c & 3], split, min(4, rows.y - rows.x - ownRow())); }
    }
  }`;

const known = new Map<string, Kernel<typeof roles>>();

/**
 * A source's code defines `beginTile`, the range of rows of a tile of queries; `walk`, which absorbs tiles of keys;
 * `keyAt`, the row of K and V for an index; and `adjust`, which turns the lane's scores for one key into logits.
 */
export function attentionKernel(source: Kernel<Roles>, shape: Shape): Kernel<typeof roles> {
  const name = `attend to ${source.name}, ${shape.name}`;
  if (!known.has(name)) {
    const code = [reductions, results, scoring, softmax(shape), shape.code, source.code].join('\n');
    known.set(name, kernel(name, { ...source.roles, ...roles }, code));
  }
  return known.get(name)!;
}

export const mergeSplits = elementwise(
  'merge splits',
  { ...resultRoles, sums: 'input', totals: 'input', logSums: 'output', emptyLogBits: 'int' },
  /* wgsl */ `
    let query = queryAt(row);
    if (query < 0) { return; }
    var top = FLOOR;
    for (var i = row; i < u.totals.rows; i += u.gridRows) { top = max(top, totals(i, 0)); }
    var sum = vec2f();
    for (var i = row; i < u.totals.rows; i += u.gridRows) {
      sum += weigh(vec4f(totals(i, 0)), vec4f(top)).x * vec2f(sums(i, column), totals(i, 1));
    }
    writeMean(query, column, sum.x, sum.y);
    if (has_logSums() && column == 0) {
      set_logSums_bits(query, 0, select(bitcast<u32>(4 * top + log(max(sum.y, 1))), u32(u.emptyLogBits), sum.y == 0));
    }`,
  results,
);
