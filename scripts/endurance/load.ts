// Many runs at once, each of which is checked.
import assert from 'node:assert/strict';
import * as ort from 'onnxruntime-node';
import { register } from '../../runtime/node/index.js';

await register(ort);

/** A model, and for each of several inputs the bytes of all outputs. It can be sent to a worker. */
export interface Job {
  model: Uint8Array;
  samples: { x: Float32Array; dims: number[]; expected: Uint8Array }[];
}

const runsInFlight = 8;

export const open = (model: Uint8Array): Promise<ort.InferenceSession> =>
  ort.InferenceSession.create(model, {
    executionProviders: ['attnpack'],
    intraOpNumThreads: 2,
    logSeverityLevel: 4,
    extra: { 'session.intra_op.allow_spinning': '0' },
  });

export async function outputBytes(session: ort.InferenceSession, x: Float32Array, dims: number[]): Promise<Buffer> {
  const outputs = await session.run({ x: new ort.Tensor(x.slice(), dims) });
  return Buffer.concat(Object.values(outputs).map(({ data }) => new Uint8Array((data as Float32Array).buffer)));
}

/** Every tenth run has a shape that a kernel rejects. */
async function checkedRun(session: ort.InferenceSession, { samples }: Job, index: number): Promise<void> {
  const { x, dims, expected } = samples[index % samples.length];
  if (index % 10 === 9)
    return assert.rejects(outputBytes(session, x, [1, 1, 2 * dims[2], dims[3]]), /codebook must be/);
  assert.ok((await outputBytes(session, x, dims)).equals(expected), `run ${index} gave other bits than a lone run`);
}

/** Keeps several runs in flight until `count` have started. `atLastStart` is called while those are still pending. */
export async function runMany(
  session: ort.InferenceSession,
  job: Job,
  count: number,
  atLastStart?: () => unknown,
): Promise<void> {
  let started = 0;
  const lane = async (): Promise<void> => {
    while (started < count) {
      const run = checkedRun(session, job, started++);
      await Promise.all([run, started === count && atLastStart?.()]);
    }
  };
  await Promise.all(Array.from({ length: runsInFlight }, lane));
}
