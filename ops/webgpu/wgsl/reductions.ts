// Sums, maxima and prefix sums across a workgroup. All lanes must call them, and the order of every sum is fixed.

/**
 * Combines the lanes whose numbers differ only in the bits from `low` up to `high`: by shuffles within a subgroup, and
 * through memory beyond. Like ORT's kernels, it takes the subgroups of a 1-D workgroup to be runs of its lanes.
 */
const reduction = (name: string, combine: string, low: number, high: number): string => /* wgsl */ `
  fn ${name}(value: vec4f) -> vec4f {
    var x = value;
    for (var distance = ${low}; distance < min(${high}, SPAN); distance *= 2) { x = ${combine}(x, shuffled(x, distance)); }
    if (SPAN < ${high}) {
      workgroupBarrier();
      exchange[lane] = x;
      workgroupBarrier();
      const stride = max(${low}, SPAN);
      let first = lane & ${~(high - low)};
      x = exchange[first];
      for (var i = stride; i < ${high}; i += stride) { x = ${combine}(x, exchange[first + i]); }
    }
    return x;
  }`;

const over = (name: string, low: number, high: number): string =>
  reduction(`sumOver${name}`, 'plus', low, high) + reduction(`maxOver${name}`, 'max', low, high);

export const reductions = /* wgsl */ `
  var<workgroup> exchange: array<vec4f, LANES>;
  var<workgroup> tallies: array<i32, LANES>;

  fn plus(a: vec4f, b: vec4f) -> vec4f { return a + b; }
  ${over('Members', 1, 8)}
  ${over('Teams', 8, 64)}
  ${over('Lanes', 1, 64)}
  fn sumOfAll(x: f32) -> f32 { return sumOverLanes(vec4f(x)).x; }
  fn maxOfAll(x: f32) -> f32 { return maxOverLanes(vec4f(x)).x; }

  // The lowest index among the lanes that have the largest value.
  fn bestOfAll(value: f32, index: i32) -> i32 {
    let best = maxOfAll(value);
    return i32(-maxOfAll(-select(1e9, f32(index), value == best)));
  }

  struct Tally { before: i32, total: i32 }
  fn tally(count: i32) -> Tally {
    workgroupBarrier();
    tallies[lane] = count;
    workgroupBarrier();
    var sums = Tally();
    for (var i = 0; i < LANES; i++) {
      sums.before += select(0, tallies[i], i < lane);
      sums.total += tallies[i];
    }
    return sums;
  }

  // This lane's run of a range, for work that must keep its order.
  fn shareOf(first: i32, end: i32) -> vec2i {
    let each = ceilDiv(end - first, LANES);
    return min(first + each * vec2i(lane, lane + 1), vec2i(end));
  }`;
