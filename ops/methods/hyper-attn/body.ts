// All blocks of all levels go through one kernel call, so the node count does not depend on the length.
import type { Operand, Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { attendPart, type Part } from '../../inner/partial-attn/parts.js';
import { approximateWithKernels, type Approximation, type Compacted } from '../../shared/body/drop-in.js';
import { atLeast, atMost, blockCount } from '../../shared/body/indices.js';
import { scoring } from '../../shared/body/kernel-settings.js';
import { countTrue } from '../../shared/body/padding.js';
import { positions } from '../../shared/body/rows.js';
import { FlashAttn } from '../flash-attn/index.js';
import { drawsOf, type Plan, planOf, type Values } from './attributes.js';
import { byBlock, cutBlocks, hashOrder, placesIn, readBlocks } from './blocks.js';

const remainder = (x: Value, divisor: Operand): Value => x.apply('Mod', [divisor]);

/** For each block of queries, a run of places in an order. Both broadcast to `[batch, blocks, 1, 1]`. */
interface Run {
  order: Value;
  start: Value;
  length: Value;
}

/** A kernel's inputs, and for each level the place of each query's result, or −1 if it has none. */
interface Blocks {
  inputs: Inputs<Value>;
  /** `[batch, heads or 1, levels, tokens]` */
  places: Value;
}

/** The kernel's inputs for the blocks that begin at place `first` of their runs: the paired keys, then those drawn. */
function pairBlocks({ Q, K, V }: Compacted, first: Value, queries: Run, keys: Run, plan: Plan): Inputs<Value> {
  const { block, samples } = plan;
  const b = Q.builder;
  const twiceMiddle = first.add(atMost(first.add(block), queries.length));
  const middle = twiceMiddle.mul(keys.length).div(atLeast(queries.length, 1).mul(2));
  const start = atLeast(atMost(middle.sub(Math.floor(block / 2)), keys.length.sub(block)), 0);
  const paired = start.add(b.range(block));

  const { numerators, denominator } = drawsOf(plan);
  const drawn = keys.length.mul(b.ints(numerators)).div(denominator).expand(start.shape());
  const isPaired = drawn.less(start.add(block)).and(drawn.less(start).not());
  const logWeight = atLeast(keys.length, 1).cast('float32').div(samples).apply('Log');
  const bias = b.concat([paired.less(keys.length).where(0, -Infinity), isPaired.where(-Infinity, logWeight)], 3);

  const keyPlaces = keys.start.add(b.concat([paired, drawn], 3));
  const queryPlaces = queries.start.add(first).add(b.range(atMost(Q.dim(2), block)));
  return {
    Q: cutBlocks(Q, queryPlaces, queries.order),
    K: cutBlocks(K, keyPlaces, keys.order),
    V: cutBlocks(V, keyPlaces, keys.order),
    bias: byBlock(bias),
  };
}

function wholeBlocks(tokens: Compacted, plan: Plan): Blocks {
  const { Q, K } = tokens;
  const whole = (x: Value, length: Value): Run => ({
    order: hashOrder(x, length, plan),
    start: Q.builder.ints([0]),
    length,
  });
  const [queries, keys] = [whole(Q, tokens.queries), whole(K, tokens.keys)];
  const first = positions(blockCount(Q.dim(2), plan.block), 1).mul(plan.block);
  return { inputs: pairBlocks(tokens, first, queries, keys, plan), places: placesIn(queries.order) };
}

/** Exact attention within each leaf, to the overlap before it and to the sink. */
function nearBlocks({ Q, K, V, keys }: Compacted, plan: Plan): Blocks {
  const b = Q.builder;
  const leaf = atMost(Q.dim(2), plan.leaf);
  const first = positions(blockCount(Q.dim(2), leaf), 1).mul(leaf);
  const start = first.sub(plan.overlap);
  const columns = b.range(leaf.add(plan.sink + plan.overlap));
  const isSink = columns.less(plan.sink);
  const places = isSink.where(columns, start.add(columns.sub(plan.sink)));
  const mask = isSink.where(places.less(start), places.greater(-1)).and(places.less(keys));
  const inputs = { Q: cutBlocks(Q, first.add(b.range(leaf))), K: cutBlocks(K, places), V: cutBlocks(V, places) };
  return { inputs: { ...inputs, mask: byBlock(mask) }, places: positions(Q.dim(2), 3).expand(keys.shape()) };
}

/** The length of the segments at each level: a leaf, then twice as much while a second one fits. At least one level. */
function segmentLengths(tokens: Value, leaf: number): Value {
  const lengths = tokens.builder.ints(Array.from({ length: 22 }, (_, level) => leaf * 2 ** level));
  return lengths.slice(0, 0, atLeast(countTrue(lengths.less(tokens), 0).cast('int64'), 1));
}

/** At each level the queries of every second segment see the one before. */
function farBlocks(tokens: Compacted, plan: Plan): Blocks {
  const { Q, K, keys: live } = tokens;
  const { block, sink, overlap } = plan;
  const [n, position] = [Q.dim(2), positions(Q.dim(2), 3)];
  const lengths = segmentLengths(n, plan.leaf);
  const lengthByLevel = lengths.unsqueeze(0, 1, 3);
  const segments = position.div(lengthByLevel);
  const queryOrder = hashOrder(Q, live, plan, segments);
  const keyOrder = hashOrder(K, live, plan, position.less(sink).where(-1, position.add(overlap).div(lengthByLevel)));

  // Second segments hold at most half the blocks. Those that a level does not need see no keys.
  const perLevel = atLeast(blockCount(n, block).div(2), 1);
  const blocks = positions(lengths.dim(0).mul(perLevel), 1);
  const [level, rank] = [blocks.div(perLevel), remainder(blocks, perLevel).mul(block)];
  const length = lengths.gather(level);
  const [first, split] = [remainder(rank, length), rank.div(length).mul(2).add(1).mul(length)];
  const queryCount = atMost(live.sub(split), length);
  const keyStart = atLeast(split.sub(length).sub(overlap), sink);
  const keyCount = first.less(queryCount).where(atLeast(split.sub(overlap).sub(keyStart), 0), 0);
  const queries = { order: queryOrder, start: level.mul(n).add(split), length: queryCount };
  const keys = { order: keyOrder, start: level.mul(n).add(keyStart), length: keyCount };

  // Sorting keeps a query in its segment. From its place, take away the first segments up to there.
  const isSecond = remainder(segments, 2).equal(1);
  const shift = positions(lengths.dim(0), 2).mul(perLevel.mul(block)).sub(segments.add(1).div(2).mul(lengthByLevel));
  const places = isSecond.where(placesIn(queryOrder).add(shift), -1);
  return { inputs: pairBlocks(tokens, first, queries, keys, plan), places };
}

/** As a product, since ReduceSum over an inner axis adds in an order that depends on the thread count. */
function sumOfLevels(x: Value): Value {
  const ones = x.builder.scalar(1).expand([1, x.dim(2)]);
  return ones.matmul(x.reshape([0, 0, 0, -1])).reshape([0, 0, 1, x.dim(3), x.dim(4)]);
}

/** One softmax over the leaf and all levels. */
function join(near: Part, far: Part, nearPlaces: Value, farPlaces: Value): Value {
  const found = atLeast(farPlaces, 0);
  const farSums = readBlocks(far.logSums, found).add(farPlaces.less(0).where(-Infinity, 0).unsqueeze(4));
  const logSums = found.builder.concat([readBlocks(near.logSums, nearPlaces), farSums], 2);
  // The floors are for an entry of nothing but padding.
  const weights = logSums.sub(logSums.max(2).apply('Max', [-3e38])).apply('Exp');
  const shares = weights.div(sumOfLevels(weights).apply('Max', [1]));
  const farOutput = sumOfLevels(readBlocks(far.O, found).mul(shares.slice(2, 1)));
  return readBlocks(near.O, nearPlaces)
    .mul(shares.slice(2, 0, 1))
    .add(farOutput)
    .squeeze(2);
}

const causalForm = (plan: Plan): Approximation<{ near: Blocks; far: Blocks }> => ({
  prepare: (tokens) => ({ near: nearBlocks(tokens, plan), far: farBlocks(tokens, plan) }),
  attend({ near, far }) {
    const parts = [attendPart(near.inputs, { ...scoring(plan), causal: 1 }), attendPart(far.inputs, scoring(plan))];
    return () => join(parts[0], parts[1], near.places, far.places);
  },
});

const plainForm = (plan: Plan): Approximation<Blocks> => ({
  prepare: (tokens) => wholeBlocks(tokens, plan),
  attend({ inputs, places }) {
    const output = callOperator(FlashAttn, inputs, scoring(plan));
    return () => readBlocks(output, places).squeeze(2);
  },
});

export function body(inputs: Inputs<Value>, values: Values): Value {
  const plan = planOf(values);
  return approximateWithKernels<object>(inputs, values, plan.budget, (plan.causal ? causalForm : plainForm)(plan));
}
