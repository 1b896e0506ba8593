import { inspect, types } from 'node:util';
import type { InferenceSession } from 'onnxruntime-node';
import { cudaLibraryPath, libraryPath, type NativeOptions } from './addon.js';
import { ourProviders } from '../provider.js';
import { lend } from './tensors.js';

/** Checks one option and gives it the form that the addon reads. */
type Parser<T = unknown> = (value: unknown, name: string) => T;

function refuse(name: string, expected: string, value: unknown): never {
  const found = inspect(value, { depth: 1, maxArrayLength: 4, breakLength: Infinity });
  throw new TypeError(`${name} must be ${expected}, not ${found}.`);
}

const isObject = (value: unknown): value is Record<string, unknown> => typeof value === 'object' && value !== null;

const text: Parser<string> = (value, name) => (typeof value === 'string' ? value : refuse(name, 'a string', value));

const flag: Parser<boolean> = (value, name) => (typeof value === 'boolean' ? value : refuse(name, 'a boolean', value));

const list: Parser<unknown[]> = (value, name) => (Array.isArray(value) ? value : refuse(name, 'an array', value));

const entries: Parser<[string, unknown][]> = (value, name) =>
  isObject(value) ? Object.entries(value) : refuse(name, 'an object', value);

function upTo(max: number): Parser<number> {
  return (value, name) =>
    typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= max
      ? value
      : refuse(name, `an integer from 0 to ${max}`, value);
}

const count = upTo(2 ** 31 - 1);

function only(allowed: unknown): Parser {
  return (value, name) => (value === allowed ? value : refuse(name, `${inspect(allowed)} with attnpack`, value));
}

function choice(codes: Record<string, number>): Parser<number> {
  return (value, name) =>
    typeof value === 'string' && Object.hasOwn(codes, value)
      ? codes[value]
      : refuse(name, `one of ${Object.keys(codes).join(', ')}`, value);
}

/** Flattens `{session: {key: '1'}}` to `[['session.key', '1']]`. */
const config: Parser<[string, string][]> = (value, name) =>
  entries(value, name).flatMap(([key, item]): [string, string][] =>
    isObject(item)
      ? config(item, `${name}.${key}`).map(([rest, setting]) => [`${key}.${rest}`, setting])
      : [[key, text(item, `${name}.${key}`)]],
  );

const externalFile: Parser<[string, Uint8Array]> = (file, name) => {
  if (isObject(file) && typeof file.path === 'string') {
    if (types.isUint8Array(file.data)) return [file.path, lend(file.data)];
    if (types.isAnyArrayBuffer(file.data)) return [file.path, lend(new Uint8Array(file.data))];
  }
  return refuse(name, '{path: string, data: Uint8Array}', file);
};

const commonParsers = { logSeverityLevel: upTo(4), logVerbosityLevel: count, extra: config };

const sessionParsers: Record<string, Parser> = {
  ...commonParsers,
  executionProviders: list,
  intraOpNumThreads: count,
  interOpNumThreads: count,
  graphOptimizationLevel: choice({ disabled: 0, basic: 1, extended: 2, layout: 3, all: 99 }),
  executionMode: choice({ sequential: 0, parallel: 1 }),
  enableCpuMemArena: flag,
  enableMemPattern: flag,
  enableProfiling: flag,
  profileFilePrefix: text,
  optimizedModelFilePath: text,
  logId: text,
  freeDimensionOverrides: (value, name) =>
    entries(value, name).map(([key, size]) => [key, count(size, `${name}.${key}`)]),
  externalData: (value, name) => list(value, name).map((file, i) => externalFile(file, `${name}[${i}]`)),
  preferredOutputLocation: (value, name) =>
    (isObject(value) ? Object.values(value) : [value]).map((location) => only('cpu')(location, name)),
  enableGraphCapture: only(false),
};

const runParsers: Record<string, Parser> = {
  ...commonParsers,
  tag: text,
  terminate: flag,
  activeLoraAdapters: (value, name) => only(0)(list(value, name).length, `${name}.length`),
};

const logLevel = choice({ verbose: 0, info: 1, warning: 2, error: 3, fatal: 4 });

function parse(options: unknown, name: string, parsers: Record<string, Parser>): NativeOptions {
  const parsed: NativeOptions = {};
  for (const [key, value] of entries(options, name)) {
    if (value === undefined || value === null) continue;
    if (!Object.hasOwn(parsers, key)) {
      throw new TypeError(`attnpack does not support ${name}.${key}. It takes ${Object.keys(parsers).join(', ')}.`);
    }
    parsed[key] = parsers[key](value, `${name}.${key}`);
  }
  return parsed;
}

/** Checks the provider list, and gives the options that choose the kernels. */
export function parseProviders(options: unknown): NativeOptions {
  const [{ onCuda, deviceId } = {}] = ourProviders(options, ['cpu']).map((provider, at): NativeOptions => {
    const onCuda = 'device' in provider && provider.device === 'cuda';
    const own = { device: choice({ cpu: 0, cuda: 1 }), ...(onCuda && { deviceId: count }) };
    return { onCuda, ...parse(provider, `executionProviders[${at}]`, { name: text, ...(!at && own) }) };
  });
  return onCuda ? { customOpLibrary: cudaLibraryPath, cudaDevice: deviceId ?? 0 } : { customOpLibrary: libraryPath };
}

export function parseSessionOptions(options: InferenceSession.SessionOptions, envLogLevel?: string): NativeOptions {
  const { enableProfiling, profileFilePrefix, ...parsed } = parse(options, 'sessionOptions', sessionParsers);
  const extra = (parsed.extra ?? []) as [string, string][];
  return {
    ...parsed,
    ...(enableProfiling ? { profileFilePrefix: profileFilePrefix ?? 'onnxruntime_profile_' } : {}),
    ...parseProviders(options),
    environmentLogLevel: logLevel(envLogLevel ?? 'warning', 'env.logLevel'),
    // ORT copies a model's bytes, unless told otherwise by a key such as session.use_ort_model_bytes_directly.
    keepBuffers: extra.some(([key]) => key.endsWith('_directly')),
  };
}

export function parseRunOptions(options: InferenceSession.RunOptions): NativeOptions {
  return parse(options, 'runOptions', runParsers);
}
