// A model with a node of every kernel, set so that the approximate ones do approximate.
import { ModelBuilder } from '../../builder/index.js';
import type { Settings } from '../../ops/core/attributes.js';
import { callOperator } from '../../ops/core/call.js';
import { kernelOperators } from '../../ops/kernels.js';
import { Draws } from '../../ops/shared/random.js';
import { type Job, open, outputBytes } from './load.js';

const [heads, channels, codes] = [2, 16, 8];
const lengths = [1, 20, 33, 48, 64, 70, 130];

const settings: Record<string, Settings> = {
  GroupSoftmax: { groups: 8 },
  VQAttn: { codes, causal: 1, block: 8 },
  NystromAttn: { landmarks: 4 },
  BlockSparseAttn: { block: 8 },
  SVDAttn: { rank: 2 },
  DistrAttn: { block: 16 },
  BucketSums: { bits: 2 },
};

export async function makeJob(): Promise<Job> {
  const [b, draws] = [new ModelBuilder(), new Draws(1)];
  const x = b.input('x', 'float32', [1, 'heads', 'tokens', channels]);
  const codebook = b.weight('codebook', draws.tensor('normal', [heads, codes, channels]));
  for (const operator of kernelOperators) {
    const tokens = operator.name === 'BucketSums' ? x.apply('Floor') : x;
    const inputs = { Q: tokens, K: tokens, V: x, codebook: operator.fitted && codebook };
    b.output(operator.name, callOperator(operator, inputs, settings[operator.name]));
  }
  // Without the portable bodies, nothing but the kernels can run it.
  const finished = b.finish();
  finished.proto.functions = [];

  const job: Job = { model: finished.encode(), samples: [] };
  const session = await open(job.model);
  for (const length of lengths) {
    const dims = [1, heads, length, channels];
    const data = Float32Array.from(draws.tensor('normal', dims).data);
    job.samples.push({ x: data, dims, expected: await outputBytes(session, data, dims) });
  }
  await session.release();
  return job;
}
