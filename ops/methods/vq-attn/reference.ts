import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { hasNearField } from '../../shared/near-field.js';
import { at, count, dot, matrixRows, Problem, type Row, sum, weightedMean } from '../../shared/reference/attention.js';
import { type Cluster, euclidean, type Metric, nearest } from '../../shared/reference/clustering.js';
import { attendNearGroups } from '../../shared/reference/near-field.js';
import { approximateLive } from '../../shared/reference/padding.js';
import { budget, mustWalk, type Values } from './attributes.js';

/** One token, or the mean of `size` tokens. */
interface Entry {
  key: Row;
  value: Row;
  size: number;
}

/** What one head of one batch entry remembers. */
class Memory {
  readonly codes: Entry[];
  readonly recent: Entry[] = [];
  length = 0;
  readonly #codebook: Row[];
  readonly #metric: Metric;
  readonly #blank: Entry;

  constructor(
    readonly problem: Problem<Values>,
    readonly b: number,
    readonly h: number,
  ) {
    const { K, V, codebook, metric, past_length } = problem.inputs;
    const head = problem.headOf('K', h);
    const moment = metric && matrixRows(metric, head);
    this.#codebook = matrixRows(codebook!, head);
    this.#metric = moment ? (gap) => sum(moment.map((line, c) => gap[c] * dot(line, gap))) : euclidean;
    this.#blank = { key: Array(K.dims[3]).fill(0), value: Array(V.dims[3]).fill(0), size: 0 };
    this.codes = this.#codebook.map(() => this.#blank);
    if (past_length) this.#restore(head);
  }

  /** A token joins the recent ones. */
  add(key: Row, value: Row): void {
    const { quantize } = this.problem.attributes;
    this.recent.push({ key: quantize ? this.#codebook[this.#codeOf(key)] : key, value, size: 1 });
  }

  /** The oldest recent tokens join their codes. */
  retire(tokens: number): void {
    for (const { key, value } of this.recent.splice(0, tokens).filter(({ size }) => size)) {
      const index = this.#codeOf(key);
      const code = this.codes[index];
      const merged = (old: Row, row: Row): Row => weightedMean([old, row], [code.size, 1]);
      this.codes[index] = { key: merged(code.key, key), value: merged(code.value, value), size: code.size + 1 };
    }
  }

  attend(query: Row, biasAt: (distance: number) => number = () => 0): Row {
    const entries = [...this.codes, ...this.recent];
    const logits = entries.map(({ key, size }, j) => {
      const bias = j < this.codes.length ? 0 : biasAt(entries.length - 1 - j);
      return this.problem.score(query, key) + Math.log(size) + bias;
    });
    const values = entries.map(({ value }) => value);
    return logits.some((logit) => logit > -Infinity) ? this.problem.mix(logits, values) : this.#blank.value;
  }

  /** The keys of each code that has any, with their mean. */
  groupsOf(keys: readonly Row[]): Cluster[] {
    const codes = keys.map((key) => this.#codeOf(key));
    return [...new Set(codes)].map((code) => {
      const members = count(keys.length).filter((j) => codes[j] === code);
      return { centre: weightedMean(members.map((j) => keys[j])), members };
    });
  }

  /** The causal form, a token at a time. */
  walk(live: readonly number[]): Row[] {
    const { problem, b, h } = this;
    const [{ local_bias, past_length }, { block }] = [problem.inputs, problem.attributes];
    const [keys, values] = [problem.rows('K', b, h), problem.rows('V', b, h)];
    const isLive = new Set(live);
    return problem.rows('Q', b, h).map((query, t) => {
      if (isLive.has(t)) this.add(keys[t], values[t]);
      else if (!past_length && t > (live.at(-1) ?? Infinity)) this.recent.push(this.#blank);
      else return this.#blank.value;
      const output = this.attend(query, (d) => (local_bias && d < local_bias.dims[3] ? at(local_bias, b, h, t, d) : 0));
      this.length++;
      if (this.recent.length === 2 * block) this.retire(block);
      return output;
    });
  }

  /** The rows of the state: the codes, the previous block and the current one. */
  rows(): Entry[] {
    const { block } = this.problem.attributes;
    const first = this.length < block ? block : 0;
    return [...this.codes, ...count(2 * block).map((slot) => this.recent[slot - first] ?? this.#blank)];
  }

  #restore(head: number): void {
    const { problem, b, h } = this;
    const [{ past_counts, past_length }, { codes, block }] = [problem.inputs, problem.attributes];
    const [keys, values] = [problem.rows('past_keys', b, h), problem.rows('past_values', b, h)];
    const entry = (row: number, size: number): Entry => ({ key: keys[row], value: values[row], size });
    this.length = Math.max(at(past_length!, b), 0);
    for (const code of count(codes)) this.codes[code] = entry(code, at(past_counts!, b, head, code));
    const slots = count(block + (this.length % block)).slice(this.length < block ? block : 0);
    for (const slot of slots) this.recent.push(entry(codes + slot, 1));
  }

  #codeOf(key: Row): number {
    return nearest(key, this.#codebook, this.#metric);
  }
}

export function reference(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  if (mustWalk(inputs)) return problem.output((b, h) => new Memory(problem, b, h).walk(problem.unmaskedKeys(b)));
  return approximateLive(problem, budget(values), (head) => {
    const memory = new Memory(problem, head.b, head.h);
    if (values.causal) return memory.walk(head.liveKeys);
    if (hasNearField(values)) return attendNearGroups(problem, head, memory.groupsOf(head.keys), values);
    head.keys.forEach((key, j) => memory.add(key, head.values[j]));
    memory.retire(head.keys.length);
    return head.queries.map((query) => memory.attend(query));
  });
}

export function referenceWithState(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const problem = new Problem(inputs, values);
  const byKeyHead: Memory[] = [];
  const O = problem.output((b, h) => {
    const memory = new Memory(problem, b, h);
    byKeyHead[b * inputs.K.dims[1] + problem.headOf('K', h)] = memory;
    return memory.walk(problem.unmaskedKeys(b));
  });
  const like = ({ dims }: Tensor, part: (memory: Memory) => number[]): Tensor => ({
    type: 'float64',
    dims,
    data: byKeyHead.flatMap(part),
  });
  return {
    O,
    present_keys: like(inputs.past_keys!, (memory) => memory.rows().flatMap(({ key }) => key)),
    present_values: like(inputs.past_values!, (memory) => memory.rows().flatMap(({ value }) => value)),
    present_counts: like(inputs.past_counts!, ({ codes }) => codes.map(({ size }) => size)),
    present_length: like(inputs.past_length!, ({ h, length }) => (h === problem.heads - 1 ? [length] : [])),
  };
}
