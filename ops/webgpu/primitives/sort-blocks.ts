// Sorts tokens into blocks by cutting them, again and again, across their principal direction. Each level finds a
// direction for every part, projects the tokens, and deals them out to the parts of the next level.
import { directionSamples, powerIterations, sortLevels } from '../../methods/block-sparse-attn/attributes.js';
import { elementwise, kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, type View } from '../engine/view.js';
import { reductions } from '../wgsl/reductions.js';
import { type Cut, cutRoles, freeBlocks } from './blocks.js';
import { pointRoles, type Points, points } from './points.js';

const levelRoles = { ...pointRoles, ...cutRoles, level: 'int' } as const;

const parts = /* wgsl */ `${points}${freeBlocks}
  // The ranks of the free tokens, their blocks, and the number of parts at this level and at the next.
  struct Level { first: i32, tokens: i32, blocks: i32, parts: i32, children: i32 }

  fn levelOf(live: i32) -> Level {
    let free = min(min(freeBlocks(live), vec2i(ceilDiv(live, u.block))) * u.block, vec2i(live));
    let tokens = max(0, free.y - free.x);
    let blocks = max(1, ceilDiv(tokens, u.block));
    let depth = 32 - countLeadingZeros(blocks - 1);
    let parts = vec2i(1) << vec2u(vec2i(u.level, u.level + 1) * depth / ${sortLevels});
    return Level(free.x, tokens, blocks, parts.x, parts.y);
  }

  fn startOf(level: Level, part: i32, parts: i32) -> i32 {
    return level.first + min(level.tokens, (level.blocks - timesOver(parts - part, level.blocks, parts)) * u.block);
  }
  fn ranksOf(level: Level, part: i32, parts: i32) -> vec2i {
    return vec2i(startOf(level, part, parts), startOf(level, part + 1, parts));
  }`;

// Points are measured from the part's first, which gives equal points exactly their own mean.
const fitNormals = kernel(
  'find principal directions',
  { ...levelRoles, metric: 'input', means: 'output', directions: 'output', normals: 'output' },
  /* wgsl */ `${reductions}${parts}
    var<workgroup> samples: array<i32, ${directionSamples}>;
    var<workgroup> weights: array<f32, ${directionSamples}>;

    fn shifted(i: i32, c: i32) -> f32 { return rows(samples[i], c) - rows(samples[0], c); }

    // normal = metric · direction, with the direction scaled so that powers do not overflow.
    fn findNormal(part: i32) {
      var largest = 1e-37;
      for (var c = lane; c < u.rows.columns; c += LANES) { largest = max(largest, abs(directions(part, c))); }
      let shrink = 1 / maxOfAll(largest);
      storageBarrier();
      for (var c = lane; c < u.rows.columns; c += LANES) {
        var sum = 0.0;
        for (var k = 0; k < u.rows.columns; k++) { sum += directions(part, k) * shrink * metric(k, c); }
        set_normals(part, c, sum);
      }
      storageBarrier();
    }

    fn run(at: Plane, part: i32) {
      let level = levelOf(pointCount(at));
      if (part >= level.parts || level.children == level.parts) { return; }
      let ranks = ranksOf(level, part, level.parts);
      if (ranks.y - ranks.x <= u.block) { return; }
      let spacing = ceilDiv(ranks.y - ranks.x, ${directionSamples});
      let count = ceilDiv(ranks.y - ranks.x, spacing);
      for (var i = lane; i < count; i += LANES) { samples[i] = positionOf(ranks.x + i * spacing); }
      workgroupBarrier();
      for (var c = lane; c < u.rows.columns; c += LANES) {
        var sum = 0.0;
        for (var i = 1; i < count; i++) { sum += shifted(i, c); }
        set_means(part, c, sum / f32(count));
        set_directions(part, c, -sum / f32(count));
      }
      for (var iteration = 0; ; iteration++) {
        findNormal(part);
        if (iteration == ${powerIterations}) { break; }
        for (var i = lane; i < count; i += LANES) {
          var sum = 0.0;
          for (var c = 0; c < u.rows.columns; c++) { sum += (shifted(i, c) - means(part, c)) * normals(part, c); }
          weights[i] = sum;
        }
        workgroupBarrier();
        for (var c = lane; c < u.rows.columns; c += LANES) {
          var sum = 0.0;
          for (var i = 0; i < count; i++) { sum += (shifted(i, c) - means(part, c)) * weights[i]; }
          set_directions(part, c, sum);
        }
      }
    }`,
);

/** Gives each free token an integer that orders as its projection does, and passes the pinned ones on. */
const project = elementwise(
  'project tokens',
  { ...levelRoles, normals: 'input', keys: 'outputTable', sorted: 'outputTable' },
  /* wgsl */ `
    set_sorted(0, column, positionOf(column));
    let level = levelOf(pointCount(at));
    if (column < level.first || column >= level.first + level.tokens || level.children == level.parts) { return; }
    let own = timesOver((column - level.first) / u.block, level.parts, level.blocks);
    let origin = positionOf(startOf(level, own, level.parts));
    var along = 0.0;
    for (var c = 0; c < u.rows.columns; c += 4) {
      along += dot(rows4(positionOf(column), c) - rows4(origin, c), normals4(own, c));
    }
    // −0 is 0. By its bits, since a compiler may take the two for the same and drop a comparison.
    let bits = select(bitcast<i32>(along), 0, bitcast<u32>(along) == 0x80000000);
    set_keys(0, column, bits ^ ((bits >> 31) | -0x80000000));`,
  parts,
);

// A workgroup for each child finds its two bounds by radix selection, and collects the tokens between them in order.
const deal = kernel(
  'deal tokens',
  { ...levelRoles, keys: 'table', sorted: 'outputTable' },
  /* wgsl */ `${reductions}${parts}
    var<workgroup> histogram: array<atomic<i32>, LANES>;
    var<workgroup> found: vec2i;

    // Ranks ascend with positions, and so break ties.
    fn keyOf(rank: i32) -> vec2u { return vec2u(u32(keys(0, rank)), u32(rank)); }
    fn isBelow(key: vec2u, bound: vec2u) -> bool { return key.x < bound.x || (key.x == bound.x && key.y < bound.y); }

    // A bound with \`wanted\` of these ranks' keys below it, found 6 bits at a time.
    fn boundOf(ranks: vec2i, wanted: i32) -> vec2u {
      if (wanted == ranks.y - ranks.x) { return vec2u(0xffffffff); }
      var bound = vec2u();
      var decided = vec2u();
      var left = wanted;
      for (var digit = 0; digit < 12 && left > 0; digit++) {
        let word = digit / 6;
        let shift = u32(30 - digit % 6 * 6);
        atomicStore(&histogram[lane], 0);
        workgroupBarrier();
        for (var rank = ranks.x + lane; rank < ranks.y; rank += LANES) {
          let key = keyOf(rank);
          if (all((key & decided) == bound)) { atomicAdd(&histogram[(key[word] >> shift) & 63], 1); }
        }
        workgroupBarrier();
        let count = atomicLoad(&histogram[lane]);
        let within = left - tally(count).before;
        if (within >= 0 && within < count) { found = vec2i(lane, within); }
        let bin = workgroupUniformLoad(&found);
        bound[word] |= u32(bin.x) << shift;
        decided[word] |= 63u << shift;
        left = bin.y;
      }
      return bound;
    }

    fn run(at: Plane, child: i32) {
      let level = levelOf(agreed(pointCount(at)));
      if (child >= level.children || level.children == level.parts) { return; }
      let parent = ranksOf(level, child / (level.children / level.parts), level.parts);
      let ranks = ranksOf(level, child, level.children);
      if (ranks.x == ranks.y || all(ranks == parent)) { return; }
      var bounds = array<vec2u, 2>();
      for (var i = 0; i < 2; i++) { bounds[i] = boundOf(parent, ranks[i] - parent.x); }

      let own = shareOf(parent.x, parent.y);
      var count = 0;
      for (var rank = own.x; rank < own.y; rank++) { count += i32(isBetween(rank, bounds)); }
      var next = ranks.x + tally(count).before;
      for (var rank = own.x; rank < own.y; rank++) {
        if (!isBetween(rank, bounds)) { continue; }
        set_sorted(0, next, positionOf(rank));
        next++;
      }
    }

    fn isBetween(rank: i32, bounds: array<vec2u, 2>) -> bool {
      return !isBelow(keyOf(rank), bounds[0]) && isBelow(keyOf(rank), bounds[1]);
    }`,
);

/** The same points in an order for each head, in which each free block holds points that are close in `metric`. */
export function sortIntoBlocks(gpu: Recorder, of: Points, cut: Cut, metric: View): Points {
  const { heads, rows, columns } = of.rows;
  const depth = Math.ceil(Math.log2(ceilDiv(rows, cut.block)));
  const mostParts = (level: number): number => 2 ** Math.floor((level * depth) / sortLevels);
  const [keys, ...orders] = [0, 1, 2].map(() => gpu.table(heads, 1, rows));
  const [means, directions, normals] = [0, 1, 2].map(() => gpu.zeros(heads, mostParts(sortLevels - 1), columns));
  let { positions } = of;
  for (let level = 0; level < sortLevels; level++) {
    const sorted = orders[level % 2];
    const all = { ...of, ...cut, level, positions, metric, means, directions, normals, keys, sorted };
    gpu.dispatch(fitNormals, heads, mostParts(level), all);
    gpu.forEach(project, keys, all);
    gpu.dispatch(deal, heads, mostParts(level + 1), all);
    positions = sorted;
  }
  return { ...of, positions };
}
