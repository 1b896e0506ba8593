import type { Tensor } from '../builder/tensor.js';
import type { Value } from '../builder/value.js';
import { choice, int, type ValuesOf } from './attributes.js';
import { hidePairs } from './body/attention.js';
import { gaussianProjections, signCodes } from './body/hashing.js';
import { keyPadding } from './body/padding.js';
import { mixValues, pairProducts, unitRows } from './body/rows.js';
import { callWithState } from './call.js';
import { type Inputs, type Operator, type Outputs, outputsOf, refuseOtherMasks } from './definition.js';
import { seedAttribute } from './random.js';
import { count, dot, matrixRows, norm, Problem, type Row } from './reference/attention.js';
import { gaussianDirections, signCode } from './reference/hashing.js';
import { weightedSums } from './reference/weights.js';
import { bucketAttributes, BucketSums, tables } from './steps/bucket-sums.js';

const attributes = {
  ...bucketAttributes,
  mode: choice(['sampled', 'expectation'], 'Whether collisions are counted, or their probability is computed'),
  hashes: int(32, [1, 1024], 'Hashes that are drawn, m'),
  ...seedAttribute,
};
type Values = ValuesOf<typeof attributes>;

/** A row is divided by its length, but by no less than this. */
const shortest = 1e-12;

export const YosoAttn: Operator<typeof attributes> = {
  name: 'YosoAttn',
  summary: 'Attention whose weights are the collisions of random hashes',
  paper: BucketSums.paper,
  causal: 'optional',
  cost: 'n · hashes (sampled), n² (expectation)',
  needsTraining: 'it weighs keys by their angle alone, and its outputs have unit length',
  exact: false,
  inputs: ['Q', 'K', 'V', 'mask', 'projection', tables[0].input],
  attributes,
  refuse: refuseOtherMasks,
  check: (inputs, values) =>
    values.mode === 'expectation' && (inputs.projection || inputs.past_tables)
      ? 'a projection and state need mode=sampled'
      : undefined,
  state: { tensors: tables, reference, body },
  reference,
  body,
};

function reference(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const { O, ...state } = values.mode === 'sampled' ? sampledSums(inputs, values) : { O: expectedSums(inputs, values) };
  const sums = new Problem({ ...inputs, Q: O }, values);
  const normalised = (row: Row): Row => row.map((x) => x / Math.max(norm(row), shortest));
  return { O: sums.output((b, h) => sums.rows('Q', b, h).map(normalised)), ...state };
}

function sampledSums(inputs: Inputs<Tensor>, values: Values): Outputs<Tensor> {
  const [{ projection, past_tables }, { bits, seed }, channels] = [inputs, values, inputs.Q.dims[3]];
  const directions = projection ? matrixRows(projection) : gaussianDirections(channels, values.hashes * bits, seed);
  const hashes = count(bits ? directions.length / bits : values.hashes);
  const codesOf = (row: Row): Row =>
    hashes.map((t) => signCode(directions.slice(t * bits, (t + 1) * bits).map((direction) => dot(row, direction))));
  const [Q, K] = [inputs.Q, inputs.K].map(({ dims, data }): Tensor => {
    const rows = count(dims[0] * dims[1] * dims[2]).map((n) => count(channels).map((c) => data[n * channels + c]));
    return { type: 'float64', dims: [...dims.slice(0, 3), hashes.length], data: rows.flatMap(codesOf) };
  });
  return outputsOf((past_tables ? BucketSums.state! : BucketSums).reference({ ...inputs, Q, K }, values));
}

function expectedSums(inputs: Inputs<Tensor>, values: Values): Tensor {
  const problem = new Problem(inputs, values);
  const angle = (q: Row, k: Row): number => Math.acos(Math.max(-1, Math.min(dot(q, k) / (norm(q) * norm(k) || 1), 1)));
  return problem.output((b, h) => {
    const [queries, keys] = ['Q', 'K'].map((name) => problem.rows(name, b, h));
    const weights = queries.map((q, i) =>
      keys.map((k, j) => (problem.allows(b, h, i, j) ? (1 - angle(q, k) / Math.PI) ** values.bits : 0)),
    );
    return weightedSums(problem, b, h, weights);
  });
}

const unit = (x: Value): Value => unitRows(x, shortest);

/** arccos(x) / √(1 − x) on [0, 1], highest power first: Abramowitz and Stegun's 4.4.46, good to 2e-8. */
const arccosSeries = [
  -0.0012624911, 0.0066700901, -0.0170881256, 0.030891881, -0.0501743046, 0.0889789874, -0.2145988016, 1.570796305,
];

/** 1 − arccos(x)/π. Not by Acos, of which WebGPU promises only four digits. */
function signAgreement(cosines: Value): Value {
  const [b, size] = [cosines.builder, cosines.apply('Abs')];
  const series = arccosSeries.map((term) => b.scalar(term / Math.PI)).reduce((sum, term) => sum.mul(size).add(term));
  const acute = b.scalar(1).sub(size).apply('Relu').apply('Sqrt').mul(series);
  return cosines.greater(0).where(b.scalar(1).sub(acute), acute);
}

function body(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const { Q, K, V, past_tables } = inputs;
  const { bits, causal } = values;
  const mask = inputs.mask && keyPadding(inputs.mask, K);

  if (values.mode === 'expectation') {
    const weights = signAgreement(pairProducts(unit(Q), unit(K))).apply('Pow', [bits]);
    return { O: unit(mixValues(hidePairs(weights, { Q, K, V, mask }, causal, 0), V)) };
  }
  const [queries, keys] = [Q, K].map((x) => codesOf(x, inputs.projection, values));
  const call = { Q: queries, K: keys, V, mask, past_tables };
  // The mean over the hashes needs no division, as only its direction is kept.
  const { O, ...state } = callWithState(BucketSums, call, { bits, causal });
  return { O: unit(O), ...state };
}

function codesOf(x: Value, projection: Value | undefined, { bits, hashes, seed }: Values): Value {
  if (!bits) return x.builder.scalar(0).expand([x.dim(0), x.dim(1), x.dim(2), hashes]);
  return signCodes(x.matmul(projection?.transpose(1, 0) ?? gaussianProjections(x.dim(3), hashes * bits, seed)), bits);
}
