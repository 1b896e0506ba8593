import * as ort from 'onnxruntime-web/webgpu';
import { callOperator, FlashAttn, GroupSoftmax, type Model, ModelBuilder, type Operator } from '../../../index.js';
import type { Tensor } from '../../../builder/onnx/tensor.js';
import { resolveAttributes } from '../../../ops/core/attributes.js';
import { outputsOf } from '../../../ops/core/definition.js';
import { report } from '../../../runtime/web/index.js';
import { relativeError } from '../../../measure/compare.js';
import { timeInterleaved, type Timing } from '../../../measure/timing.js';
import { type Adapter, describeAdapter, stockProvider, withSessions } from './sessions.js';
import { noise } from './sources.js';

export interface Sizes {
  tokens: number;
  heads: number;
  channels: number;
  runs: number;
}

export interface Figures extends Sizes {
  adapter: Adapter;
  browser: string;
  onnxruntime?: string;
  callsPerRun: number;
  /** Times are in milliseconds a call. Errors are against exact attention, for some queries of the first head. */
  results: (Timing & { name: string; error: number })[];
}

const contenders: Operator[] = [FlashAttn, GroupSoftmax];

/** Waiting for the GPU takes about as long as a fast call, so a timed run makes enough calls to last so long. */
const shortestRun = 100;

const checkedQueries = 32;

/** All read the same buffers, laid out as `[1, tokens, heads, channels]`. */
function modelOf(dims: number[], heads: number, operator?: Operator): Model {
  const b = new ModelBuilder();
  const [Q, K, V] = [...'QKV'].map((name) => b.input(name, 'float32', dims));
  const stock = { domain: 'com.microsoft', opType: 'MultiHeadAttention', attributes: { num_heads: heads } };
  const O = operator
    ? callOperator(operator, { Q, K, V }, { packed: 'qkvo' })
    : b.node({ ...stock, inputs: [Q, K, V], outputs: ['float32'] })[0];
  b.output('O', O);
  return b.finish();
}

function upload(device: GPUDevice, data: Float32Array): GPUBuffer {
  const usage = GPUBufferUsage.STORAGE | GPUBufferUsage.COPY_SRC | GPUBufferUsage.COPY_DST;
  const buffer = device.createBuffer({ size: 16 * Math.ceil(data.byteLength / 16), usage });
  device.queue.writeBuffer(buffer, 0, data.buffer);
  return buffer;
}

/** Evenly spaced tokens of the first head. */
function someRows(data: Float32Array, { tokens, heads, channels }: Sizes, most: number): Tensor {
  const count = Math.min(tokens, most);
  const start = (row: number): number => Math.floor((row * tokens) / count) * heads * channels;
  const rows = Array.from({ length: count }, (_, row) => [...data.subarray(start(row), start(row) + channels)]);
  return { type: 'float32', dims: [1, 1, count, channels], data: rows.flat() };
}

/** ORT's operator is no reference: it gives wrong answers on some adapters. */
function errorOf(output: Float32Array, inputs: Float32Array[], sizes: Sizes): number {
  const [Q, K, V] = inputs.map((data, at) => someRows(data, sizes, at ? Infinity : checkedQueries));
  const exact = outputsOf(
    FlashAttn.reference({ Q, K, V }, resolveAttributes(FlashAttn.name, FlashAttn.attributes, {})),
  ).O;
  return relativeError(someRows(output, sizes, checkedQueries).data, exact.data).error;
}

export function benchmark(sizes: Sizes): Promise<Figures> {
  const { tokens, heads, channels, runs } = sizes;
  const [merged, split] = [
    [1, tokens, heads * channels],
    [1, tokens, heads, channels],
  ];
  const ours = contenders.map((operator): [Model, string] => [modelOf(split, heads, operator), 'attnpack']);
  const options = { preferredOutputLocation: 'gpu-buffer' as const };

  return withSessions([[modelOf(merged, heads), stockProvider], ...ours], options, async (sessions) => {
    const [portable] = sessions.slice(1).flatMap((session) => report(session).portable);
    if (portable) throw new Error(`${portable.op} cannot be measured: ${portable.reason}.`);
    const device = await ort.env.webgpu.device;
    const inputs = [1, 2, 3].map((seed) => noise(split, seed));
    const buffers = inputs.map((data) => upload(device, data));
    const calls = sessions.map((session, at) => {
      const tensors = buffers.map((buffer) =>
        ort.Tensor.fromGpuBuffer(buffer, { dataType: 'float32', dims: at ? split : merged }),
      );
      const [Q, K, V] = tensors;
      return async () => (await session.run({ Q, K, V })).O;
    });
    const time = (callsPerRun: number, rounds: number): Promise<Timing[]> => {
      const tasks = calls.map((call) => async () => {
        for (let done = 0; done < callsPerRun; done++) (await call()).dispose();
        await device.queue.onSubmittedWorkDone();
      });
      return timeInterleaved(tasks, { runs: rounds, warmUps: 0 });
    };
    try {
      const outputs: Float32Array[] = [];
      for (const call of calls) outputs.push((await (await call()).getData(true)) as Float32Array);
      const slowest = Math.max(1, ...(await time(1, 1)).map(({ median }) => median));
      const callsPerRun = Math.ceil(shortestRun / slowest);
      const results = (await time(callsPerRun, runs)).map(({ median, best, ratio }, at) => ({
        name: at ? contenders[at - 1].name : 'MultiHeadAttention',
        median: median / callsPerRun,
        best: best / callsPerRun,
        ratio,
        error: errorOf(outputs[at], inputs, sizes),
      }));
      const adapter = describeAdapter(device.adapterInfo, device.features);
      return {
        adapter,
        browser: navigator.userAgent,
        onnxruntime: ort.env.versions.web,
        ...sizes,
        callsPerRun,
        results,
      };
    } finally {
      for (const buffer of buffers) buffer.destroy();
    }
  });
}
