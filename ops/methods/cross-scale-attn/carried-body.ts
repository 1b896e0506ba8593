// CS⁴A. A kernel cannot be called in a branch, so a stage that is not due runs on an empty batch.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { attendPart } from '../../inner/partial-attn/parts.js';
import { demand } from '../../shared/body/demand.js';
import { blockCount } from '../../shared/body/indices.js';
import { masking, scoring } from '../../shared/body/kernel-settings.js';
import { transposed } from '../../shared/body/rows.js';
import { gatherTokens, padToBlocks, repeatHeads, sortOrder } from '../../shared/body/tokens.js';
import { FlashAttn } from '../flash-attn/index.js';
import { listLength, type Scale, scalesOf, type Values } from './attributes.js';
import { isAt, roundToEven, type SparseScale, sparseScales, tableAt } from './schedule.js';

export function attendCarried(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const b = inputs.Q.builder;
  const source = scalesOf(values.scales)[values.dense_scales - 1];
  const decides = isAt(inputs, source);
  const isSparse = sparseScales(values)
    .map((scale) => isAt(inputs, scale))
    .reduce((any, next) => any.or(next));

  const [Q, K, V] = [inputs.Q, inputs.K, inputs.V].map((x) => onlyIf(isSparse.not(), x));
  const dense = attendPart({ Q, K, V }, masking(values));
  const [O, logSums] = [dense.O, dense.logSums].map((x) => onlyIf(decides, x, b.ints([source.tokens])));
  const deciding = stage(decides, inputs, b.ints([source.tokens]), b.ints([source.end]));
  const lists = strongestKeys(deciding, logSums, source, values);
  const residual = O.sub(attendListed(deciding, lists, values));
  const sparse = attendSparsely(inputs, isSparse, source, values);

  const choose = (condition: Value, ifTrue: Value, ifFalse: Value): Value =>
    b.branch(
      condition,
      () => ifTrue,
      () => ifFalse,
    );
  return {
    O: choose(isSparse, sparse, dense.O),
    present_lists: choose(decides, lists, inputs.past_lists!),
    present_residual: choose(decides, residual, inputs.past_residual!),
  };
}

/** `x`, or no batch entries of it. Being empty, those can be given the token count that later nodes expect. */
function onlyIf(isDue: Value, x: Value, tokens?: Value): Value {
  const kept = x.slice(0, 0, x.dim(0).mul(isDue.cast('int64')));
  return tokens ? kept.reshapeExactly([0, 0, tokens, 0]) : kept;
}

function stage(isDue: Value, { Q, K, V }: Inputs<Value>, queries: Value, keys: Value): Inputs<Value> {
  const sameBatch = [K, V].map((x) => x.dim(0).equal(Q.dim(0))).reduce((a, b) => a.and(b));
  const due = demand(isDue, sameBatch, 'Q, K and V must have the same batch size');
  return { Q: onlyIf(due, Q, queries), K: onlyIf(due, K, keys), V: onlyIf(due, V, keys) };
}

/** `[batch · heads, groups, group, channels]`. */
const inGroups = (x: Value, group: number, fill = 0): Value =>
  padToBlocks(x, group, fill).reshapeExactly([x.dim(0).mul(x.dim(1)), blockCount(x.dim(2), group), group, 0]);

/**
 * For each group of queries, the keys with the greatest sum of probabilities, ascending: `[batch, heads, groups, keys]`.
 * The logarithm of such a sum is the log sum of attention from the key to the queries, less their own log sums.
 */
function strongestKeys({ Q, K }: Inputs<Value>, logSums: Value, source: Scale, values: Values): Value {
  const b = Q.builder;
  const groups = Math.ceil(source.tokens / values.group_size);
  const queries = inGroups(Q, values.group_size);
  const bias = transposed(inGroups(logSums.apply('Neg'), values.group_size, -Infinity));
  const keys = repeatHeads(K, Q)
    .reshapeExactly([queries.dim(0), 1, 0, 0])
    .expand([1, groups, 1, 1]);
  // Any values of one channel will do.
  const sums = attendPart({ Q: keys, K: queries, V: queries.sum(3), bias }, masking(values)).logSums;
  const weakness = sums.apply('Neg').reshapeExactly([Q.dim(0), Q.dim(1), groups, source.end]);
  const listed = (x: Value): Value => x.slice(3, 0, listLength(source, values));
  const choose = (): Value => {
    const chosen = listed(sortOrder(weakness));
    return chosen.apply('GatherElements', [sortOrder(chosen.cast('float32'))], { axis: 3 }).cast('float32');
  };
  // WebGPU's TopK fails on an empty tensor.
  return b.branch(Q.dim(0).greater(0), choose, () => listed(weakness)).cast('int64');
}

/** Each group of queries attends to its own list, or to those keys in it that are `allowed`. */
function attendListed({ Q, K, V }: Inputs<Value>, lists: Value, values: Values, allowed?: Value): Value {
  const queries = inGroups(Q, values.group_size);
  const perGroup = (x: Value, ...rest: (Value | number)[]): Value =>
    x.reshapeExactly([queries.dim(0), queries.dim(1), ...rest]);
  const [keys, rows] = [K, V].map((x) => {
    const byKeyHead = lists.reshapeExactly([0, x.dim(1), Q.dim(1).div(x.dim(1)).mul(lists.dim(2)).mul(lists.dim(3))]);
    return perGroup(gatherTokens(x, byKeyHead), lists.dim(3), x.dim(3));
  });
  const mask = allowed && perGroup(allowed, 1, lists.dim(3));
  const O = callOperator(FlashAttn, { Q: queries, K: keys, V: rows, mask }, scoring(values));
  return O.reshapeExactly([Q.dim(0), Q.dim(1), queries.dim(1).mul(values.group_size), 0]).slice(2, 0, Q.dim(2));
}

function attendSparsely(inputs: Inputs<Value>, isDue: Value, source: Scale, values: Values): Value {
  const { Q, V, past_lists: pastLists, past_residual: pastResidual } = inputs as Record<string, Value>;
  const b = Q.builder;
  const scales = sparseScales(values);
  const table = (make: (scale: SparseScale) => Tensor): Value =>
    tableAt(inputs, scales.slice(1), make, make(scales[0]));
  const size = (name: 'tokens' | 'end' | 'sinkKeys'): Value => table((scale) => vector([scale[name]]));
  const groupsOf = ({ tokens }: Scale): number => Math.ceil(tokens / values.group_size);
  const carried = (x: Value, rows: number, columns: Value): Value => {
    const dims = b.ints([Q.dim(0), Q.dim(1), rows, columns]);
    const fits = x.shape().equal(dims).cast('float32').min(0).greater(0).or(isDue.not());
    const due = demand(isDue, fits, 'the state must come from the call of the last dense scale');
    return onlyIf(due, x).reshapeExactly([0, Q.dim(1), rows, columns]);
  };

  const lists = carried(pastLists, groupsOf(source), b.ints([listLength(source, values)]));
  const donors = table((scale) => nearestGroups(groupsOf(scale), groupsOf(source)));
  const moved = table((scale) => movedKeys(scale, values.dense_scales)).gather(lists.gather(donors, 2));
  const sinkKeys = size('sinkKeys');
  const sinks = b.range(sinkKeys).expand([moved.dim(0), moved.dim(1), moved.dim(2), 1]);
  const allowed = b.concat([sinks.less(sinkKeys), moved.less(sinkKeys).not()], 3);
  const tokens = stage(isDue, inputs, size('tokens'), size('end'));
  const O = attendListed(tokens, b.concat([sinks, moved], 3), values, allowed);

  const resized = (x: Value, side: 'height' | 'width', outer: Value, inner: Value): Value => {
    // MatMul cannot broadcast a matrix over an empty batch.
    const weights = table((scale) => interpolation(scale[side], source[side])).expand([x.dim(0), 1, 1, 1]);
    return weights.matmul(x.reshapeExactly([0, outer, source[side], inner]));
  };
  const residual = carried(pastResidual, source.tokens, V.dim(3));
  const wider = resized(residual, 'width', Q.dim(1).mul(source.height), V.dim(3));
  return O.add(resized(wider, 'height', Q.dim(1), wider.dim(2).mul(V.dim(3))).reshape(O.shape()));
}

const vector = (data: number[]): Tensor => ({ type: 'int64', dims: [data.length], data });

function nearestGroups(groups: number, sourceGroups: number): Tensor {
  const nearest = (group: number): number => roundToEven(((2 * group + 1) * sourceGroups - groups) / (2 * groups));
  return vector(Array.from({ length: groups }, (_, group) => Math.max(nearest(group), 0)));
}

/** Where each key of the dense scales goes: as many scales up as the queries have gone. */
function movedKeys({ seen }: SparseScale, denseScales: number): Tensor {
  const moved = seen.slice(-denseScales).flatMap((to, at) => {
    const from = seen[at];
    return Array.from({ length: from.tokens }, (_, key) => {
      const y = Math.floor((Math.floor(key / from.width) * to.height) / from.height);
      return to.start + y * to.width + Math.floor(((key % from.width) * to.width) / from.width);
    });
  });
  return vector(moved);
}

/** `[to, from]`: linear interpolation between the centres of cells. */
function interpolation(to: number, from: number): Tensor {
  const data = Array.from({ length: to * from }, (_, at) => {
    const centre = Math.min(Math.max(((Math.floor(at / from) + 0.5) * from) / to - 0.5, 0), from - 1);
    return Math.max(1 - Math.abs(centre - (at % from)), 0);
  });
  return { type: 'float32', dims: [to, from], data };
}
