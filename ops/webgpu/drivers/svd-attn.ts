// docs/operators/svd-attn.md has the formulas.
import { leastRidge, probeCount, ridge, type Values } from '../../methods/svd-attn/attributes.js';
import type { Recorder } from '../engine/recorder.js';
import { columnsOf, roundUp, transposed, type View } from '../engine/view.js';
import { combine, fill, multiply, subtract } from '../primitives/algebra.js';
import type { Landmarks } from '../primitives/attention/groups.js';
import { attendExactly } from '../primitives/attention/tokens.js';
import { sample } from '../primitives/points.js';
import { factorise, solve } from '../primitives/solvers.js';
import { summarise, sumProducts, totalVariance } from '../primitives/statistics.js';
import { fits, type Operands, reject, requireAtMost, viewAs } from '../tensors.js';
import { approximate, attendToLandmarks, type Live } from './approximation.js';
import type { Call } from './driver.js';
import { attendFrom, writeClipped } from './probes.js';

const condition = 2e4;
const mostChannels = 1024;

export function SVDAttn(call: Call, values: Values): void {
  const { gpu, attention, operands } = call;
  const { rank } = values;
  const history = historyOf(operands);
  requireAtMost('the channel count of K or H', Math.max(attention.k.columns, history?.columns ?? 0), mostChannels);
  if (values.mode === 'tokens') {
    return approximate(call, values, 0, (live) => attendToLandmarks(call, pseudoTokens(gpu, live, rank, history)));
  }
  if (history) reject('attribute mode', '"tokens" if H is given', '"channels"');
  if (rank >= attention.k.columns) return attendExactly(gpu, attention);
  approximate(call, values, rank, (live) => {
    const corrected = correctLinearly(call, live, attendNarrowly(call, live, rank));
    writeClipped(gpu, corrected, summarise(gpu, live.values), attention.output);
  });
}

function historyOf(operands: Operands): View | undefined {
  const { batch, q, k } = operands;
  const history = operands.get('H', [q.elementBytes === 2 ? 'float16' : 'float32']);
  if (!history) return undefined;
  const { dims } = history;
  if (dims.length !== 4 || !fits(dims[0], batch) || !fits(dims[1], k.heads) || dims[2] !== k.rows) {
    operands.rejectShape('H', `[1 or ${batch}, 1 or ${k.heads}, ${k.rows}, channels]`);
  }
  return viewAs(history, dims);
}

function pseudoTokens(gpu: Recorder, { keys, values }: Live, rank: number, history?: View): Landmarks {
  const points = { ...keys, rows: history ?? keys.rows };
  const gram = sumProducts(gpu, { points }, points.rows.heads);
  const { directions } = factorise(gpu, gram, rank);
  const against = (partners: View): View => sumProducts(gpu, { points, partners }, partners.heads);
  return {
    k: multiply(gpu, directions, history ? against(keys.rows) : gram),
    v: multiply(gpu, directions, against(values.rows)),
  };
}

/**
 * q·k = (q − q̄)·(k − k̄) + q̄·(k − k̄) + q·k̄. The first term is cut to `rank` channels and the second takes one more.
 * The last is the same for all keys, so only a soft cap needs it.
 */
function attendNarrowly({ gpu, attention: a }: Call, live: Live, rank: number): View {
  const [queries, keys] = [live.queries, live.keys].map((points) => {
    const { mean } = summarise(gpu, points, a.k.heads);
    // Zeros fill the rows up to whole vectors.
    const narrow = gpu.zeros(points.rows.heads, points.rows.rows, roundUp(rank + (a.softcap ? 2 : 1), 4));
    return { rows: points.rows, mean, narrow, scatter: sumProducts(gpu, { points, origin: mean }, a.k.heads) };
  });
  const project = ({ rows, narrow }: typeof keys, onto: View, channel: number, origin?: View): View =>
    multiply(gpu, rows, transposed(onto), { origin, into: columnsOf(narrow, channel, onto.rows) });

  const { directions, loadings } = factorise(gpu, keys.scatter, rank, queries.scatter);
  project(queries, loadings, 0, queries.mean);
  project(keys, directions, 0, keys.mean);
  project(keys, queries.mean, rank, keys.mean);
  fill(gpu, 1, columnsOf(queries.narrow, rank, 1));
  if (a.softcap) {
    project(queries, keys.mean, rank + 1);
    fill(gpu, 1, columnsOf(keys.narrow, rank + 1, 1));
  }
  return attendFrom(gpu, queries.narrow, { ...a, k: keys.narrow });
}

/** Adds what `rough` misses of exact attention, as a linear function of the query that is fitted on the probes. */
function correctLinearly({ gpu, attention }: Call, { queries }: Live, rough: View): View {
  const probes = { rows: sample(gpu, queries, probeCount) };
  const truth = attendFrom(gpu, probes.rows, attention);
  const misses = subtract(gpu, truth, sample(gpu, { ...queries, rows: rough }, probeCount));
  const spread = summarise(gpu, probes);
  const origin = spread.mean;
  const damping = combine(gpu, `x * ${ridge * probeCount} + ${leastRidge}`, { x: totalVariance(gpu, spread) });
  const [gram, right] = [undefined, misses].map((partners) =>
    sumProducts(gpu, { points: probes, partners, origin }, rough.heads),
  );
  return multiply(gpu, attention.q, solve(gpu, gram, damping, right, condition), { origin, addend: rough });
}
