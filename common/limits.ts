// Files are untrusted, so all that they can make grow has a bound here. docs/limits.md lists them.
import { InputError } from './errors.js';

const damaged = 'it is probably damaged';

/** Beyond these, a file is refused. Each is the most that is allowed, its unit, and what a user can do. */
export const limits = {
  modelBytes: [2 ** 31 - 1, 'bytes (2 GB)', 'export it with its weights as external data'],
  archiveBytes: [2 ** 31, 'bytes when unpacked', 'split it'],
  archiveMembers: [100_000, 'members', 'split it'],
  fields: [10_000_000, 'fields', damaged],
  nodes: [500_000, 'nodes once its functions are inlined', 'export it in parts'],
  // Protobuf itself stops at 100 messages. A subgraph takes three, and a rewrite may add one subgraph.
  nesting: [30, 'levels of subgraphs and function calls', 'export it with fewer'],
  arity: [20_000, 'inputs and outputs', damaged],
  // V8 hashes longer strings by their length alone.
  nameLength: [16_000, 'characters', 'shorten it'],
  rank: [64, 'axes', damaged],
  listedBytes: [2 ** 25, 'bytes of listed numbers', 'store them as raw_data'],
  sizeTerms: [4096, 'terms', damaged],
  modelTerms: [1_000_000, 'terms in its shape arithmetic', damaged],
  weightReuse: [4, 'times its size in overlapping tensors', damaged],
  npyHeaderBytes: [65_535, 'bytes', damaged],
  jsonBytes: [500 * 2 ** 20, 'bytes', 'use .npz for samples'],
  jsonValues: [50_000_000, 'values', 'use .npz for samples'],
  jsonObjects: [5_000_000, 'arrays, objects and strings', 'use .npz for samples'],
  jsonNesting: [64, 'levels of brackets', damaged],
  sampleElements: [2 ** 28, 'elements', 'pass smaller samples with --data'],
} as const;

/** Beyond these, the analysis stops looking. A size is then unknown, a mask stays a tensor, or a site is left. */
export const horizons = {
  /** Shapes need far fewer, and weights do not matter. */
  foldedElements: 64,
  /** Nodes in one walk from a softmax, a product or an operand. */
  walk: 64,
  /** Real masks take under 200 steps. */
  maskSteps: 500,
  maskText: 2 ** 16,
  maskEdges: 16,
  sizeText: 512,
  quotientTerms: 64,
  /** Larger constants are weights, and may not fit in memory. */
  constantElements: 2 ** 26,
  separateHeads: 4096,
} as const;

/** `subject` is what has the amount, such as "the model". */
export function checkLimit(limit: keyof typeof limits, amount: number, subject: string): void {
  if (amount > limits[limit][0]) throw beyondLimit(limit, subject);
}

export function beyondLimit(limit: keyof typeof limits, subject: string): InputError {
  const [most, unit, remedy] = limits[limit];
  return new InputError(`${subject} has more than the limit of ${most.toLocaleString('en')} ${unit}; ${remedy}`);
}

/** Returns a function that adds up amounts, and refuses once their sum is beyond the limit. */
export function budget(limit: keyof typeof limits, subject: string): (amount: number) => void {
  let spent = 0;
  return (amount) => checkLimit(limit, (spent += amount), subject);
}
