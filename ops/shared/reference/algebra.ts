// Matrices as arrays of rows.
import { count, dot, largest, minus, type Row, sum, weightedMean } from './attention.js';

export type Matrix = readonly Row[];

export const transpose = (a: Matrix): Row[] => a[0].map((_, column) => a.map((row) => row[column]));
export const scale = (row: Row, factor: number): Row => row.map((x) => x * factor);
export const plus = (a: Row, b: Row): Row => a.map((x, index) => x + b[index]);
export const trace = (a: Matrix): number => sum(a.map((row, i) => row[i]));
const identity = (size: number): Row[] => count(size).map((i) => count(size).map((j) => Number(i === j)));

/** Plain loops, since the iterations spend their time here. */
export function product(a: Matrix, b: Matrix): Row[] {
  return a.map((row) => {
    const sums = b[0].map(() => 0);
    for (let k = 0; k < row.length; k++) {
      const [factor, other] = [row[k], b[k]];
      for (let j = 0; j < sums.length; j++) sums[j] += factor * other[j];
    }
    return sums;
  });
}

/** aᵀb */
export const moment = (a: Matrix, b: Matrix = a): Row[] => product(transpose(a), b);

/** factor · a + diagonal · I */
export function scaleAndShift(a: Matrix, factor: number, diagonal = 0): Row[] {
  return a.map((row, i) => row.map((x, j) => factor * x + (i === j ? diagonal : 0)));
}

export function centred(rows: Matrix): Row[] {
  const mean = weightedMean(rows);
  return rows.map((row) => minus(row, mean));
}

/** The mean squared distance of the rows from their mean. */
export const variance = (rows: Matrix): number => sum(centred(rows).map((row) => dot(row, row))) / rows.length;

/** a⁻¹ · right by Gauss–Jordan elimination, for a positive definite `a`. */
export function solve(a: Matrix, right: Matrix): Row[] {
  let rows = a.map((row, i) => [...row, ...right[i]]);
  for (const i of count(a.length)) {
    const pivot = scale(rows[i], 1 / rows[i][i]);
    rows = rows.map((row, j) => (j === i ? pivot : minus(row, scale(pivot, row[i]))));
  }
  return rows.map((row) => row.slice(a.length));
}

export function pseudoInverse(a: Matrix, steps: number): Row[] {
  const norm = (rows: Matrix): number => largest(rows.map((row) => sum(row.map(Math.abs))));
  let z = scaleAndShift(transpose(a), 1 / Math.max(norm(a) * norm(transpose(a)), 1e-12));
  for (let step = 0; step < steps; step++) {
    const az = product(a, z);
    const factor = [15, 13].reduce((inner, n) => scaleAndShift(product(az, inner), -1, n), scaleAndShift(az, -1, 7));
    z = scaleAndShift(product(z, factor), 1 / 4);
  }
  return z;
}

/** X ≈ (X · directionsᵀ) · loadings. */
export interface Factors {
  directions: Row[];
  loadings: Row[];
}

/** The leading factors of X, from XᵀX. Those past its rank are zero. */
export function factorise(gram: Matrix, rank: number, metric: Matrix = identity(gram.length)): Factors {
  const zeros = (): Row[] => count(rank).map(() => gram.map(() => 0));
  const [directions, loadings] = [zeros(), zeros()];
  let rest = gram;
  for (const r of count(rank)) {
    let power = product(rest, metric);
    for (let squaring = 0; squaring < 12; squaring++) {
      power = scaleAndShift(power, 1 / trace(power));
      power = product(power, power);
    }
    const row = power[power.reduce((best, line, i) => (line[i] > power[best][best] ? i : best), 0)];
    const energy = dot(row, product([row], rest)[0]);
    if (!(energy > 1e-6 * trace(gram) * dot(row, row))) break;

    const unit = scale(row, 1 / Math.sqrt(energy));
    const overlaps = loadings.map((earlier) => dot(unit, earlier));
    directions[r] = minus(unit, product([overlaps], directions)[0]);
    [loadings[r]] = product([unit], rest);
    rest = rest.map((line, i) => minus(line, scale(loadings[r], loadings[r][i])));
  }
  return { directions, loadings };
}
