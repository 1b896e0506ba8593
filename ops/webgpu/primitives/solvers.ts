// Inverses and factors of small matrices, by the fixed iterations that the operators' pages define. Each product is a
// dispatch, so that a large matrix spreads over the GPU.
import { kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import type { View } from '../engine/view.js';
import { reductions } from '../wgsl/reductions.js';
import { copy, multiply, scaleAndShift } from './algebra.js';

const squares = (gpu: Recorder, { heads, rows }: View, count: number): View[] =>
  Array.from({ length: count }, () => gpu.zeros(heads, rows, rows));

const startInverse = kernel(
  'start an inverse',
  { a: 'input', z: 'output', definite: 'int' },
  /* wgsl */ `${reductions}
    fn run(at: Plane, part: i32) {
      var norms = vec4f();
      for (var i = lane; i < u.a.rows; i += LANES) {
        var sums = vec2f();
        for (var j = 0; j < u.a.rows; j++) { sums += abs(vec2f(a(i, j), a(j, i))); }
        norms = max(norms, sums.xyxy);
      }
      norms = maxOverLanes(norms);
      let divisor = select(max(norms.x * norms.y, 1e-12), norms.x, u.definite != 0);
      for (var i = 0; i < u.a.rows; i++) {
        for (var j = lane; j < u.a.rows; j += LANES) { set_z(i, j, select(a(j, i), f32(i == j), u.definite != 0) / divisor); }
      }
    }`,
);

/**
 * Approaches the pseudoinverse by steps of Z ← ¼ Z (13 − AZ (15 − AZ (7 − AZ))). Z starts at a multiple of Aᵀ, or if A
 * is positive `definite`, of I.
 */
export function pseudoInverse(gpu: Recorder, a: View, definite: boolean, steps: number): View {
  const [az, inner, outer, ...zs] = squares(gpu, a, 5);
  gpu.dispatch(startInverse, a.heads, 1, { a, z: zs[0], definite });
  for (let step = 0; step < steps; step++) {
    const z = zs[step % 2];
    multiply(gpu, a, z, { into: az });
    scaleAndShift(gpu, az, -1, 7, outer);
    multiply(gpu, az, outer, { factor: -1, diagonal: 15, into: inner });
    multiply(gpu, az, inner, { factor: -1, diagonal: 13, into: outer });
    multiply(gpu, z, outer, { factor: 1 / 4, into: zs[(step + 1) % 2] });
  }
  return zs[steps % 2];
}

/**
 * (matrix + ridge · I)⁻¹ · right, for a positive semidefinite matrix. No eigenvalue of the sum may be more than
 * `condition` times smaller than its largest absolute row sum.
 */
export function solve(gpu: Recorder, matrix: View, ridge: View, right: View, condition: number): View {
  const sum = scaleAndShift(gpu, matrix, 1, ridge);
  // A step multiplies a small eigenvalue of AZ by 13/4, and three more take one near 1 to float32's precision.
  const inverse = pseudoInverse(gpu, sum, true, Math.ceil(Math.log(condition) / Math.log(13 / 4)) + 3);
  // Large elements of the inverse cancel in the product. Solving again for the residual removes their rounding.
  const rough = multiply(gpu, inverse, right);
  return multiply(gpu, inverse, multiply(gpu, sum, rough, { factor: -1, addend: right }), { addend: rough });
}

const squarings = 12;

/** Of the whole. Below it, a factor would be rounding error. */
const leastEnergy = 1e-6;

// In a high power of a matrix, every row is a multiple of the leading left eigenvector. A factor that fails changes
// nothing, so all later ones fail too.
const takeFactor = kernel(
  'take a factor',
  {
    gram: 'input',
    power: 'input',
    rest: 'output',
    explained: 'output',
    directions: 'output',
    loadings: 'output',
    index: 'int',
  },
  /* wgsl */ `${reductions}
    fn leadingRow() -> i32 {
      var largest = -3e38;
      var best = 0;
      for (var i = lane; i < u.gram.rows; i += LANES) {
        if (power(i, i) > largest) { largest = power(i, i); best = i; }
      }
      return bestOfAll(largest, best);
    }

    // One column of the row's products with what is left and with what is explained.
    fn applied(row: i32, c: i32) -> vec2f {
      var sums = vec2f();
      for (var i = 0; i < u.gram.rows; i++) { sums += power(row, i) * vec2f(rest(i, c), explained(i, c)); }
      return sums;
    }

    fn run(at: Plane, part: i32) {
      let row = leadingRow();
      var sums = vec4f();
      for (var c = lane; c < u.gram.rows; c += LANES) {
        let a = power(row, c);
        sums += vec4f(a * applied(row, c).x, a * a, gram(c, c), 0);
      }
      sums = sumOverLanes(sums);
      if (agreed(i32(sums.x > ${leastEnergy} * sums.z * sums.y)) == 0) { return; }
      for (var c = lane; c < u.gram.rows; c += LANES) {
        let products = applied(row, c);
        set_loadings(u.index, c, products.x / sqrt(sums.x));
        set_directions(u.index, c, (power(row, c) - products.y) / sqrt(sums.x));
      }
      storageBarrier();
      for (var c = lane; c < u.gram.rows; c += LANES) {
        for (var i = 0; i < u.gram.rows; i++) {
          set_rest(i, c, rest(i, c) - loadings(u.index, i) * loadings(u.index, c));
          set_explained(i, c, explained(i, c) + loadings(u.index, i) * directions(u.index, c));
        }
      }
    }`,
);

/** The columns of U = X · directionsᵀ are orthonormal, and X ≈ U · loadings. Rows past the rank of X are zero. */
export interface Factors {
  directions: View;
  loadings: View;
}

/** The leading factors of X from XᵀX, in a metric that is the identity if absent. */
export function factorise(gpu: Recorder, gram: View, rank: number, metric?: View): Factors {
  const { heads, rows: size } = gram;
  const factors = { directions: gpu.zeros(heads, rank, size), loadings: gpu.zeros(heads, rank, size) };
  const [rest, [explained, ...powers]] = [copy(gpu, gram), squares(gpu, gram, 3)];
  for (let index = 0; index < Math.min(rank, size); index++) {
    let power = metric ? multiply(gpu, rest, metric, { into: powers[1] }) : rest;
    for (let step = 0; step < squarings; step++) {
      power = multiply(gpu, power, power, { byTrace: true, into: powers[step % 2] });
    }
    gpu.dispatch(takeFactor, heads, 1, { gram, power, rest, explained, ...factors, index });
  }
  return factors;
}
