import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { at, count, minus, Problem, type Row, softmax, sum, weightedMean } from '../../shared/reference/attention.js';
import { isPerKey } from '../../shared/reference/padding.js';
import { listLength, type Scale, scalesOf, type Values } from './attributes.js';

interface Cell {
  level: number;
  y: number;
  x: number;
}

/** The schedule, the place of every key in it, and the number of the call's scale, which is −1 if none fits. */
function layoutOf(problem: Problem, values: Values): { scales: Scale[]; cells: Cell[]; own: number } {
  const scales = scalesOf(values.scales);
  const cells = scales.flatMap(({ height, width }, level) =>
    count(height).flatMap((y) => count(width).map((x) => ({ level, y, x }))),
  );
  return {
    scales,
    cells,
    own: scales.findIndex(({ tokens, end }) => tokens === problem.queries && end === problem.keys),
  };
}

/** The index below `size` that is nearest to a ratio, and the even one of two. */
function nearestIndex(numerator: number, denominator: number, size: number): number {
  const distance = (index: number): number => Math.abs(index * denominator - numerator);
  return count(size).toSorted((a, b) => distance(a) - distance(b) || (a % 2) - (b % 2))[0];
}

export function localReference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  const { scales, cells, own } = layoutOf(problem, values);
  const [queries, keys] = [count(problem.queries), count(problem.keys)];
  const widths = values.windows.split(',').map(Number).toReversed();
  const isMarked = (i: number, j: number): boolean => {
    const [query, { level, y, x }] = [cells[scales[own].start + i], cells[j]];
    if (level < values.sink_scales) return true;
    if (own - level >= widths.length) return false;
    const isNear = (from: number, to: number, side: 'height' | 'width'): boolean =>
      Math.abs(nearestIndex(from * scales[level][side], scales[own][side], scales[level][side]) - to) <=
      widths[own - level] / 2;
    return isNear(query.y, y, 'height') && isNear(query.x, x, 'width');
  };
  const tileOf = (i: number, j: number): string => [i, j].map((token) => Math.floor(token / values.block)).join();
  const isSparse = own >= values.dense_scales && inputs.K.dims[1] === inputs.V.dims[1];
  const active = new Set(
    isSparse ? queries.flatMap((i) => keys.filter((j) => isMarked(i, j)).map((j) => tileOf(i, j))) : [],
  );

  const { bias } = inputs;
  const isPlain = (b: number): boolean =>
    isPerKey(inputs) && keys.every((j) => !(bias && at(bias, b, 0, 0, j)) && problem.allows(b, 0, 0, j));
  return problem.output((b, h) => {
    if (!isSparse || !isPlain(b)) return problem.exact(b, h);
    const rows = problem.rows('V', b, h);
    return problem.logits(b, h).map((logits, i) =>
      problem.mix(
        logits.map((logit, j) => (active.has(tileOf(i, j)) ? logit : -Infinity)),
        rows,
      ),
    );
  });
}

export function carriedReference(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const problem = new Problem(inputs, values);
  const { scales, cells, own } = layoutOf(problem, values);
  const decision = values.dense_scales - 1;
  const source = scales[decision];
  const [groups, sourceGroups] = [problem.queries, source.tokens].map((tokens) =>
    Math.ceil(tokens / values.group_size),
  );
  const attendListed = (b: number, h: number, lists: number[][]): Row[] => {
    const rows = problem.rows('V', b, h);
    return problem.logits(b, h).map((logits, i) => {
      const list = lists[Math.floor(i / values.group_size)];
      return problem.mix(
        list.map((j) => logits[j]),
        list.map((j) => rows[j]),
      );
    });
  };

  const strongest = (b: number, h: number): number[][] => {
    const probabilities = problem.logits(b, h).map(softmax);
    return count(groups).map((g) => {
      const means = weightedMean(probabilities.slice(g * values.group_size, (g + 1) * values.group_size));
      const ranked = count(problem.keys).toSorted((i, j) => means[j] - means[i]);
      return ranked.slice(0, listLength(source, values)).toSorted((i, j) => i - j);
    });
  };

  // Eq. 4 and 5
  const move = (key: number): number => {
    const { level, y, x } = cells[key];
    const [from, to] = [scales[level], scales[level + own - decision]];
    return to.start + Math.floor((y * to.height) / from.height) * to.width + Math.floor((x * to.width) / from.width);
  };
  const neighbours = (index: number, side: 'height' | 'width'): [index: number, weight: number][] => {
    const centre = ((index + 0.5) * source[side]) / scales[own][side] - 0.5;
    const [low, fraction] = [Math.floor(centre), centre - Math.floor(centre)];
    return [
      [Math.max(low, 0), 1 - fraction],
      [Math.min(low + 1, source[side] - 1), fraction],
    ];
  };
  const sparse = (b: number, h: number): Row[] => {
    const [past, residual] = ['past_lists', 'past_residual'].map((name) => problem.rows(name, b, h));
    const sinks = count(problem.keys).filter((j) => cells[j].level < values.sink_scales);
    const lists = count(groups).map((g) => {
      const inherited = past[nearestIndex((2 * g + 1) * sourceGroups - groups, 2 * groups, sourceGroups)];
      return [...new Set([...sinks, ...inherited.map(move)])];
    });
    return attendListed(b, h, lists).map((row, i) => {
      const { y, x } = cells[scales[own].start + i];
      const corners = neighbours(y, 'height').flatMap(([u, down]) =>
        neighbours(x, 'width').map(([v, across]) => ({ row: residual[u * source.width + v], weight: down * across })),
      );
      return row.map((value, c) => value + sum(corners.map((corner) => corner.weight * corner.row[c])));
    });
  };

  const O = problem.output(own > decision ? sparse : (b, h) => problem.exact(b, h));
  if (own !== decision) return { O, present_lists: inputs.past_lists!, present_residual: inputs.past_residual! };
  const lists = count(problem.batch).map((b) => count(problem.heads).map((h) => strongest(b, h)));
  const dims = [problem.batch, problem.heads, groups, listLength(source, values)];
  const present_residual = problem.output((b, h) => {
    const listed = attendListed(b, h, lists[b][h]);
    return problem.exact(b, h).map((row, i) => minus(row, listed[i]));
  });
  return { O, present_lists: { type: 'int64', dims, data: lists.flat(3) }, present_residual };
}
