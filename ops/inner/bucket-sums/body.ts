import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { hidePairs } from '../../shared/body/attention.js';
import { groupLike, mixValues, positions, transposed } from '../../shared/body/rows.js';
import { gatherTokens, repeatHeads } from '../../shared/body/tokens.js';
import { count } from '../../shared/reference/attention.js';
import type { Values } from './attributes.js';

/** A code's own bucket, or else `none`. */
function bucketsOf(codes: Value, bits: number, none: number): Value {
  const inRange = codes.greater(-1).and(codes.less(2 ** bits));
  return inRange.and(codes.apply('Floor').equal(codes)).where(codes, none);
}

/** The hashes are compared in this many lots, which divides the memory. */
const lots = 8;

export function body(inputs: Inputs<Value>, values: Values): Value {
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

export function bodyWithState(inputs: Inputs<Value>, values: Values): Outputs<Value> {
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
