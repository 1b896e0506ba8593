import type { RunOptions, SessionOptions } from './ort.js';

export const providerName = 'attnpack';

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

function providersOf(options: unknown): { name: string }[] {
  const list = (options as SessionOptions | undefined)?.executionProviders;
  return Array.isArray(list) ? list.map((item) => (item?.name ? item : { name: item })) : [];
}

/** Refuses a list that names attnpack but would not be honoured. */
export function checkProviders(options: unknown): void {
  const [first, ...others] = providersOf(options);
  if (others.some(({ name }) => name === providerName)) {
    throw new Error(`Put '${providerName}' first in executionProviders: after '${first.name}' it is never used.`);
  }
  if (first?.name !== providerName) return;
  allowOnly(providerKeys, first, 'executionProviders[0]');
  others.forEach((provider, at) => {
    if (!mayFollow.includes(provider.name)) {
      throw new Error(
        `attnpack cannot be combined with '${provider.name}'. Only ${mayFollow.join(', ')} may follow it.`,
      );
    }
    allowOnly(['name'], provider, `executionProviders[${at + 1}]`);
  });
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
  const provider = { validationMode: 'wgpuOnly', ...providersOf(options)[0], name: 'webgpu' } as const;
  return { ...options, executionProviders: [provider], extra: structuredClone(options.extra) };
}

export const onCpu = (options: SessionOptions): SessionOptions => ({
  ...options,
  executionProviders: ['wasm'],
  preferredOutputLocation: undefined,
});
