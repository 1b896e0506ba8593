import { ourProviders } from '../provider.js';
import type { RunOptions, SessionOptions } from './ort.js';

const logging = ['logSeverityLevel', 'logVerbosityLevel', 'extra'];

// ORT checks the values.
const sessionKeys = [
  ...logging,
  'logId',
  'executionProviders',
  'graphOptimizationLevel',
  'executionMode',
  'enableCpuMemArena',
  'enableMemPattern',
  'enableProfiling',
  'enableGraphCapture',
  'freeDimensionOverrides',
  'externalData',
  'preferredOutputLocation',
];
const runKeys = [...logging, 'tag', 'terminate'];
const providerKeys = [
  'name',
  'validationMode',
  'preferredLayout',
  'forceCpuNodeNames',
  'enableMatmulFp32Accumulation',
  'storageBufferCacheMode',
  'uniformBufferCacheMode',
  'queryResolveBufferCacheMode',
  'defaultBufferCacheMode',
];

/** What attnpack falls back to in any case. */
const mayFollow = ['webgpu', 'wasm', 'cpu'];

function allowOnly(keys: readonly string[], options: object, name: string): void {
  const stray = Object.entries(options).find(([key, value]) => value != null && !keys.includes(key));
  if (stray) throw new TypeError(`attnpack does not support ${name}.${stray[0]}. It takes ${keys.join(', ')}.`);
}

export function checkProviders(options: unknown): void {
  ourProviders(options, mayFollow).forEach((provider, at) =>
    allowOnly(at ? ['name'] : providerKeys, provider, `executionProviders[${at}]`),
  );
}

export function checkRunOptions(options: RunOptions): void {
  allowOnly(runKeys, options, 'runOptions');
}

/** Checks a session's options, and gives those for the stock WebGPU sessions that it is made of. */
export function stockOptions(options: SessionOptions): SessionOptions {
  allowOnly(sessionKeys, options, 'sessionOptions');
  if (options.enableGraphCapture) {
    throw new TypeError('attnpack does not support sessionOptions.enableGraphCapture: buffers change between runs.');
  }
  const preferred = options.preferredOutputLocation ?? {};
  const stray = (typeof preferred === 'string' ? [preferred] : Object.values(preferred)).find(
    (location) => location !== 'cpu' && location !== 'gpu-buffer',
  );
  if (stray) throw new TypeError(`sessionOptions.preferredOutputLocation must be cpu or gpu-buffer, not ${stray}.`);
  // ORT's default mode waits for the GPU process after every run of every part.
  const provider = { validationMode: 'wgpuOnly', ...ourProviders(options, mayFollow)[0], name: 'webgpu' } as const;
  return { ...options, executionProviders: [provider], extra: structuredClone(options.extra) };
}

export const onCpu = (options: SessionOptions): SessionOptions => ({
  ...options,
  executionProviders: ['wasm'],
  preferredOutputLocation: undefined,
});

/** Adds to the nodes that the WebGPU provider of `stockOptions` leaves to the CPU. */
export function withCpuNodes(options: SessionOptions, names: readonly string[]): SessionOptions {
  const [provider] = options.executionProviders as [{ name: 'webgpu'; forceCpuNodeNames?: readonly string[] }];
  const forceCpuNodeNames = names.concat(provider.forceCpuNodeNames ?? []);
  return names.length ? { ...options, executionProviders: [{ ...provider, forceCpuNodeNames }] } : options;
}
