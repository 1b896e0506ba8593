import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs } from '../../core/definition.js';
import {
  at,
  count,
  dot,
  largest,
  minus,
  Problem,
  type Row,
  sum,
  weightedMean,
} from '../../shared/reference/attention.js';
import { thinned } from '../../shared/reference/clustering.js';
import { approximateLive, type LiveHead, sharedQueries } from '../../shared/reference/padding.js';
import { type Plan, planOf, smallestShare, type Values } from './attributes.js';
import { type Block, combination, cut, cutQueries } from './blocks-reference.js';
import { attendByProbes } from './probes-reference.js';

interface KeyBlock extends Block {
  index: number;
  values: Row[];
  meanValue: Row;
}

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const plan = planOf(values, Boolean(inputs.block_mask));
  const problem = new Problem(inputs, plan);
  const approximate = (live: LiveHead): Row[] => {
    if (!problem.queries) return [];
    return plan.select === 'probes' ? attendByProbes(problem, live) : new SparseHead(problem, live).outputs();
  };
  return approximateLive(problem, plan.block, approximate, plan.select === 'probes');
}

function passesGate(queries: Block, keys: Block): boolean {
  const deviation = ({ rows, mean }: Block): Row => weightedMean(rows.map((row) => minus(row, mean).map(Math.abs)));
  const error = Math.abs(dot(deviation(queries), keys.mean)) + Math.abs(dot(queries.mean, deviation(keys)));
  return Math.abs(dot(queries.mean, keys.mean)) > error;
}

class SparseHead {
  readonly #plan: Plan;
  readonly #queryBlocks: Block[];
  readonly #keyBlocks: KeyBlock[];

  constructor(
    readonly problem: Problem<Plan>,
    readonly live: LiveHead,
  ) {
    const plan = (this.#plan = problem.attributes);
    const [keys, values] = ['K', 'V'].map((name) => problem.rows(name, live.b, live.h));
    const queryProbes = sharedQueries(problem, live, thinned(live.liveQueries));
    this.#queryBlocks = cutQueries(live, plan);
    this.#keyBlocks = cut(live.liveKeys, keys, queryProbes, plan).map((block, index) => {
      const own = block.positions.map((position) => values[position]);
      return { ...block, index, values: own, meanValue: weightedMean(own) };
    });
  }

  outputs(): Row[] {
    const { causal, tail } = this.#plan;
    const landmarks = (blocks: KeyBlock[]): KeyBlock[] => (tail === 'landmarks' || tail === 'corrected' ? blocks : []);
    const outputs = new Map<number, Row>();
    this.#queryBlocks.forEach((block, n) => {
      const shares = this.#shares(block, causal ? this.#keyBlocks.slice(0, n) : this.#keyBlocks);
      const visible = causal ? this.#keyBlocks.slice(0, n + 1) : this.#keyBlocks;
      const kept = visible.filter(this.#keeps(block, n, shares));
      const skipped = visible.filter((keys) => !kept.includes(keys));
      const finish = this.#finisher(block, skipped, shares);
      for (const i of block.positions)
        outputs.set(i, finish(this.#attend(this.live.queries[i], kept, landmarks(skipped), i)));
    });
    const [first, ...rest] = this.#keyBlocks;
    return this.live.queries.map(
      (query, i) => outputs.get(i) ?? this.#attend(query, [first], causal ? [] : landmarks(rest), i),
    );
  }

  #shares({ mean }: Block, candidates: KeyBlock[]): number[] {
    const logits = candidates.map((block) => {
      const pooled = this.#plan.poolsKeys && !block.sink && !block.dense;
      return block.rows.map((key) => this.problem.score(mean, pooled ? block.mean : key));
    });
    const top = largest(logits.flat());
    const masses = logits.map((own) => sum(own.map((logit) => Math.exp(logit - top))));
    return masses.map((mass) => mass / sum(masses));
  }

  #keeps(queries: Block, n: number, shares: number[]): (keys: KeyBlock) => boolean {
    const { keep, mass, window, block, causal } = this.#plan;
    const share = (m: number): number => (shares[m] > smallestShare ? shares[m] : 0);
    const ranked = count(shares.length).sort((a, b) => share(b) - share(a));
    const wanted = Math.ceil(Math.fround(keep * this.#keyBlocks.length));
    const picked = ranked.filter((_, i) => i < wanted || (mass > 0 && sum(ranked.slice(0, i).map(share)) <= mass));
    const given = this.problem.inputs.block_mask;
    return ({ index: m, sink, dense }) =>
      picked.includes(m) ||
      sink ||
      dense ||
      queries.dense ||
      Boolean((window || causal) && Math.abs(m - n) <= Math.ceil(window / block)) ||
      Boolean(given && at(given, this.live.b, this.live.h, n, m));
  }

  /** What the tail does to every output of a block. */
  #finisher(queries: Block, skipped: KeyBlock[], shares: number[]): (output: Row) => Row {
    const { tail, gate } = this.#plan;
    const sharesOf = (blocks: KeyBlock[]): number[] => blocks.map(({ index }) => shares[index]);
    if (tail === 'rectified') {
      const passing = skipped.filter((keys) => !gate || passesGate(queries, keys));
      const weights = sharesOf(passing);
      return (output) =>
        combination([output, ...passing.map((keys) => keys.meanValue)], [1 - sum(weights), ...weights]);
    }
    if (tail !== 'corrected') return (output) => output;
    const error = minus(this.#attend(queries.mean, skipped, []), this.#attend(queries.mean, [], skipped));
    return (output) => combination([output, error], [1, sum(sharesOf(skipped))]);
  }

  #attend(query: Row, blocks: KeyBlock[], landmarks: KeyBlock[], position = Infinity): Row {
    const { problem } = this;
    const isLater = (key: number): boolean => Boolean(this.#plan.causal) && key > position;
    const logits = [
      ...blocks.flatMap(({ rows, positions }) =>
        rows.map((key, i) => (isLater(positions[i]) ? -Infinity : problem.score(query, key))),
      ),
      ...landmarks.map(({ mean, rows }) => problem.score(query, mean) + Math.log(rows.length)),
    ];
    if (largest(logits) === -Infinity) return this.live.values[0].map(() => 0);
    return problem.mix(logits, [
      ...blocks.flatMap(({ values }) => values),
      ...landmarks.map(({ meanValue }) => meanValue),
    ]);
  }
}
