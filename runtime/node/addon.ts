import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

/** `type` is an ONNX element type. */
export interface NativeTensor<Bytes> {
  type: number;
  dims: readonly number[];
  data: Bytes | string[];
}

export interface NativeMetadata {
  name: string;
  /** Absent for sequences and maps. An unknown dimension is -1, and may have a symbol. */
  tensor?: { type: number; dims: number[]; symbols: string[] };
}

/** What addon/options.cc reads. */
export type NativeOptions = Record<string, unknown>;

export interface NativeSession {
  load(
    model: string | Uint8Array,
    options: NativeOptions,
  ): Promise<{ inputs: NativeMetadata[]; outputs: NativeMetadata[] }>;
  run(
    inputNames: readonly string[],
    inputs: NativeTensor<Uint8Array>[],
    outputNames: readonly string[],
    options: NativeOptions,
  ): Promise<NativeTensor<ArrayBuffer>[]>;
  /** Tells the garbage collector how much it would gain by collecting this session. */
  reportMemory(bytes: number): void;
  endProfiling(): void;
  /** Pending runs still finish. */
  release(): void;
}

export interface Addon {
  /** Connects to the ONNX Runtime library that the process has loaded. */
  attach(): void;
  /** The one that the kernels of a new session would use. */
  instructionSet(): string;
  /** How many GPUs NVIDIA's driver finds. Undefined without the driver. */
  cudaDevices(): number | undefined;
  /** Throws ONNX Runtime's reason if it cannot. */
  loadCudaProvider(environmentLogLevel: number): void;
  Session: new () => NativeSession;
}

const require = createRequire(import.meta.url);
// A package can resolve its own name, from the source and from dist/ alike.
export const packageRoot = dirname(require.resolve('attnpack/package.json'));
const nativeFolder = join(packageRoot, 'build', 'native');
const libraryNames: Partial<Record<NodeJS.Platform, string>> = { darwin: 'libattnpack.dylib', win32: 'attnpack.dll' };

/** The custom-op library with the kernels, which other hosts of ONNX Runtime can load too. */
export const libraryPath: string = join(nativeFolder, libraryNames[process.platform] ?? 'libattnpack.so');

/** The same for ONNX Runtime's CUDA provider. Only `attnpack build --cuda` makes it. */
export const cudaLibraryPath: string = join(nativeFolder, 'libattnpack_cuda.so');

export function loadAddon(): Addon {
  const addonPath = join(nativeFolder, 'attnpack_node.node');
  const missing = [addonPath, libraryPath].find((path) => !existsSync(path));
  if (missing) {
    throw new Error(`attnpack's native code is not built (no ${missing}). Run "npx attnpack build".`);
  }
  let addon: Addon;
  try {
    addon = require(addonPath);
  } catch (cause) {
    const reason = (cause as Error).message.split('\n')[0];
    throw new Error(
      `attnpack's native code does not load (${reason}). It may have been built for another system: ` +
        `delete ${dirname(nativeFolder)} and run "npx attnpack build".`,
      { cause },
    );
  }
  addon.attach();
  return addon;
}
