// Sums of values through hash tables.
import type { Tensor } from '../../builder/tensor.js';
import type { Value } from '../../builder/value.js';
import { int, type ValuesOf } from '../attributes.js';
import { hidePairs } from '../body/attention.js';
import { groupLike, mixValues, positions, transposed } from '../body/rows.js';
import { gatherTokens, repeatHeads } from '../body/tokens.js';
import {
  bandAttributes,
  type Inputs,
  layoutAttributes,
  type Operator,
  type Outputs,
  stateTensors,
} from '../definition.js';
import { at, count, Problem, type Row, sum } from '../reference/attention.js';
import { weightedSums } from '../reference/weights.js';

export const bucketAttributes = {
  ...layoutAttributes,
  causal: bandAttributes.causal,
  bits: int(9, [0, 16], 'Bits in a hash, τ. It shapes the weights, so it is the one that the model was trained with'),
};
export type Values = ValuesOf<typeof bucketAttributes>;

/** `[batch, key heads, hashes · 2^bits, value channels]`, zeros at first. */
export const tables = stateTensors(['tables']);

/**
 * Each channel of Q and K is the code of one hash. A code that is not an integer below 2^bits matches nothing. `mask` is
 * key padding.
 */
export const BucketSums: Operator<typeof bucketAttributes> = {
  name: 'BucketSums',
  summary: "For each query, the sum over all hashes of the values whose keys share the query's code",
  paper: 'Zeng et al., You Only Sample (Almost) Once: Linear Cost Self-Attention Via Bernoulli Sampling, 2021',
  causal: 'optional',
  cost: 'n · hashes',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', tables[0].input],
  attributes: bucketAttributes,
  state: { tensors: tables, reference: referenceWithState, body: bodyWithState },
  reference,
  body,
};

const isBucket = (code: number, bits: number): boolean => Number.isInteger(code) && code >= 0 && code < 2 ** bits;

function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  const collisions = (a: Row, b: Row): number => a.filter((x, t) => x === b[t] && isBucket(x, values.bits)).length;
  return problem.output((b, h) => {
    const [queries, keys] = ['Q', 'K'].map((name) => problem.rows(name, b, h));
    const weights = queries.map((q, i) => keys.map((k, j) => (problem.allows(b, h, i, j) ? collisions(q, k) : 0)));
    const sums = weightedSums(problem, b, h, weights);
    if (!inputs.past_tables) return sums;
    const past = problem.rows('past_tables', b, h);
    const rowsFor = (q: Row): Row[] =>
      q.flatMap((code, t) => (isBucket(code, values.bits) ? [past[t * 2 ** values.bits + code]] : []));
    return sums.map((row, i) => row.map((x, c) => x + sum(rowsFor(queries[i]).map((earlier) => earlier[c]))));
  });
}

function referenceWithState(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const { K, V, mask, past_tables } = inputs;
  const [{ dims }, data] = [past_tables!, Array.from(past_tables!.data)];
  const [batch, heads, rows, channels] = dims;
  for (const plane of count(batch * heads)) {
    const [b, h] = [Math.floor(plane / heads), plane % heads];
    for (const j of count(K.dims[2]).filter((key) => !mask || at(mask, b, 0, 0, key))) {
      for (const t of count(K.dims[3]).filter((hash) => isBucket(at(K, b, h, j, hash), values.bits))) {
        const row = plane * rows + t * 2 ** values.bits + at(K, b, h, j, t);
        for (const c of count(channels)) data[row * channels + c] += at(V, b, h, j, c);
      }
    }
  }
  return { O: reference(inputs, values), present_tables: { type: 'float64', dims, data } };
}

/** A code's own bucket, or else `none`. */
function bucketsOf(codes: Value, bits: number, none: number): Value {
  const inRange = codes.greater(-1).and(codes.less(2 ** bits));
  return inRange.and(codes.apply('Floor').equal(codes)).where(codes, none);
}

/** The hashes are compared in this many lots, which divides the memory. */
const lots = 8;

function body(inputs: Inputs<Value>, values: Values): Value {
  const { Q, K, V } = inputs;
  const queries = transposed(bucketsOf(Q, values.bits, -1));
  const keys = transposed(repeatHeads(bucketsOf(K, values.bits, -2), Q));
  const lotOf = (codes: Value, lot: number): Value =>
    codes.slice(
      2,
      Q.dim(3).mul(lot).div(lots),
      Q.dim(3)
        .mul(lot + 1)
        .div(lots),
    );
  const collisions = count(lots)
    .map((lot) => lotOf(queries, lot).unsqueeze(4).equal(lotOf(keys, lot).unsqueeze(3)).cast('float32').sum(2))
    .reduce((a, b) => a.add(b))
    .squeeze(2);
  return mixValues(hidePairs(collisions, inputs, values.causal, 0), V);
}

function bodyWithState(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const { Q, K, V, mask } = inputs;
  const [b, past, size, hashes] = [Q.builder, inputs.past_tables!, 2 ** values.bits, Q.dim(3)];

  const queries = bucketsOf(Q, values.bits, -1);
  const rows = queries.apply('Relu').add(positions(hashes, 3).mul(size).cast('float32'));
  const order = groupLike(rows, past).reshape([0, past.dim(1), Q.dim(1).div(past.dim(1)).mul(Q.dim(2)).mul(hashes)]);
  const found = gatherTokens(past, order.cast('int64')).reshape([0, Q.dim(1), Q.dim(2).mul(hashes), 0]);
  const byHash = found.unsqueeze(3, 4).reshape([0, 0, Q.dim(2), hashes, V.dim(3)]);
  const earlier = queries.greater(-1).unsqueeze(4).where(byHash, 0).sum(3).squeeze(3);

  const keys = transposed(bucketsOf(K, values.bits, -1));
  const members = (mask?.where(keys, -1) ?? keys).unsqueeze(3).equal(b.range(size).cast('float32').unsqueeze(1));
  const added = members.cast('float32').matmul(V.unsqueeze(2)).reshape(past.shape());
  return { O: body(inputs, values).add(earlier), present_tables: past.add(added) };
}
