// The CUDA library and its emulations are each built in a folder of their own, so the usual build never needs nvcc.
import { spawnSync } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const nvccFolder = join(root, 'build', 'cuda');

export function fail(message: string): never {
  console.error(message);
  process.exit(1);
}

const works = (command: string): boolean => spawnSync(command, ['--version']).status === 0;

export const hasNvcc = (): boolean => works(process.env.CUDACXX ?? 'nvcc');

function cmake(args: string[]): void {
  const env = { CCACHE_BASEDIR: root, CCACHE_NOHASHDIR: '1', ...process.env };
  const { status, error } = spawnSync('cmake', args, { env, stdio: ['ignore', 'ignore', 'inherit'] });
  if (status !== 0) fail(error?.message ?? 'Could not build the CUDA kernels.');
}

function build(folder: string, settings: Record<string, string>): void {
  const all = { CMAKE_CXX_COMPILER_LAUNCHER: works('ccache') ? 'ccache' : '', ...settings };
  cmake(['-S', root, '-B', folder, '-G', 'Unix Makefiles', ...Object.entries(all).map(([k, v]) => `-D${k}=${v}`)]);
  cmake(['--build', folder, '--parallel', process.env.CMAKE_BUILD_PARALLEL_LEVEL ?? String(availableParallelism())]);
}

/** Each architecture gets machine code and PTX. `CUDAARCHS` and `CUDACXX` mean what they do to CMake. */
export function buildWithNvcc(): void {
  if (!hasNvcc()) {
    fail('nvcc was not found. Install the CUDA toolkit, 12.8 or later, and put nvcc on the PATH or in CUDACXX.');
  }
  const architectures = process.env.CUDAARCHS ?? '75;80;89;90;120';
  console.error(`Building the CUDA kernels for sm_${architectures.replaceAll(';', ', sm_')}...`);
  build(nvccFolder, { ATTNPACK_CUDA: 'nvcc', CMAKE_CUDA_ARCHITECTURES: architectures });
}

/** Gives the build folder, which has the library. */
export function buildEmulator(sanitize: boolean): string {
  const folder = join(root, 'build', sanitize ? 'cuda-emulator' : 'cuda-emulator-quick');
  console.error('Building the CUDA kernels for the emulator...');
  build(folder, {
    ATTNPACK_CUDA: 'emulator',
    ATTNPACK_SANITIZE: sanitize ? 'ON' : 'OFF',
    CMAKE_BUILD_TYPE: 'None',
    CMAKE_EXPORT_COMPILE_COMMANDS: 'ON',
    CMAKE_LIBRARY_OUTPUT_DIRECTORY: folder,
  });
  return folder;
}
