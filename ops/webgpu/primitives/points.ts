// Choosing tokens, and measuring them.
import { elementwise, kernel } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, type View } from '../engine/view.js';
import { reductions } from '../wgsl/reductions.js';

/** Some of each batch entry's tokens, as tables. */
export interface Selection {
  /** The token of each rank; 0, 1, 2… if absent. */
  positions?: View;
  /** How many there are; all if absent. */
  counts?: View;
}

/** The selected rows of a tensor. */
export interface Points extends Selection {
  rows: View;
}

export const pointRoles = { rows: 'input', positions: 'table', counts: 'table' } as const;

export const points = /* wgsl */ `
  fn pointCount(at: Plane) -> i32 { return counts_at(at, 0, 0, u.rows.rows); }
  fn positionOf(rank: i32) -> i32 { return positions_or(0, rank, rank); }

  // ⌊a · b / c⌋, even if the product overflows: the remainder of a float estimate is small, and so exact.
  fn timesOver(a: i32, b: i32, c: i32) -> i32 {
    let estimate = i32(f32(a) * f32(b) / f32(c));
    let rest = a * b - estimate * c;
    return estimate + (rest - select(0, c - 1, rest < 0)) / c;
  }`;

const measure = kernel(
  'largest norms',
  { ...pointRoles, span: 'int', norms: 'outputTable' },
  /* wgsl */ `${reductions}${points}
    fn run(at: Plane, part: i32) {
      var largest = 0.0;
      for (var rank = part * u.span + lane; rank < min((part + 1) * u.span, pointCount(at)); rank += LANES) {
        var squares = 0.0;
        for (var c = 0; c < u.rows.columns; c += 4) {
          let x = rows4(positionOf(rank), c);
          squares += dot(x, x);
        }
        largest = max(largest, squares);
      }
      let norm = sqrt(maxOfAll(largest));
      if (lane == 0) { set_norms(0, part, bitcast<i32>(norm)); }
    }`,
);

/** A table of the bits of the largest ‖x‖ in each run of `span` points. */
export function largestNorms(gpu: Recorder, of: Points, span: number): View {
  const norms = gpu.table(of.rows.heads, 1, ceilDiv(of.rows.rows, span));
  gpu.dispatch(measure, norms.heads, norms.columns, { ...of, span, norms });
  return norms;
}

const pick = elementwise(
  'sample points',
  { ...pointRoles, samples: 'output' },
  'set_samples(row, column, rows(positionOf(timesOver(2 * row + 1, pointCount(at), 2 * u.gridRows)), column));',
  points,
);

/** `count` evenly spaced points of each head. */
export function sample(gpu: Recorder, of: Points, count: number): View {
  const samples = gpu.zeros(of.rows.heads, count, of.rows.columns);
  gpu.forEach(pick, samples, { ...of, samples });
  return samples;
}
