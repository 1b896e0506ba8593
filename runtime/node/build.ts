// Builds the native code inside the package. It needs none of the development dependencies.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { InputError } from '../../common/errors.js';
import { packageRoot } from './addon.js';

/** CMake's cache entries. */
type Settings = Record<string, string>;

const { env, platform } = process;
const works = (command: string): boolean => spawnSync(command, ['--version']).status === 0;

export const cudaFolder = join(packageRoot, 'build', 'cuda');
export const hasNvcc = (): boolean => works(env.CUDACXX ?? 'nvcc');

/** Which tools the build lacks and how to get them, if any. */
export function missingTools(): string | undefined {
  const tools: Record<string, string[]> = { CMake: ['cmake'] };
  // On Windows, CMake finds Visual Studio's tools without their being on the path.
  if (platform !== 'win32') {
    if (!env.CMAKE_GENERATOR) tools.make = ['make'];
    tools['a C++ compiler'] = env.CXX ? [env.CXX, env.CXX.split(' ')[0]] : ['c++', 'g++', 'clang++'];
  }
  const missing = Object.keys(tools).filter((name) => !tools[name].some(works));
  const remedies: Partial<Record<NodeJS.Platform, string>> = {
    darwin: 'Run "xcode-select --install" and "brew install cmake".',
    win32: "Install Visual Studio's C++ and Clang tools, and put CMake on the path.",
  };
  const remedy = remedies[platform] ?? 'On Debian and Ubuntu, run "sudo apt-get install cmake make g++".';
  return missing.length ? `Building the kernels needs ${missing.join(' and ')}. ${remedy}` : undefined;
}

function cmake(args: string[]): void {
  // With these, ccache shares its results between copies of the package.
  const sharing = { CCACHE_BASEDIR: packageRoot, CCACHE_NOHASHDIR: '1' };
  const { status, stdout } = spawnSync('cmake', args, {
    env: { ...sharing, ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
    maxBuffer: Infinity,
  });
  if (status === 0) return;
  if (stdout) process.stderr.write(stdout); // Where Ninja and MSBuild put the compiler's errors
  throw new InputError(`The native build failed, as shown above.\nSee ${join(packageRoot, 'docs', 'install.md')}.`);
}

/** CMake's cache is useless if configuring failed, or once the package has been moved or copied. */
function isConfigured(folder: string, source: string): boolean {
  const cache = join(folder, 'CMakeCache.txt');
  if (!existsSync(cache) || !existsSync(join(folder, 'cmake_install.cmake'))) return false;
  const home = /^CMAKE_HOME_DIRECTORY:INTERNAL=(.*)$/m.exec(readFileSync(cache, 'utf8'))?.[1];
  return home !== undefined && existsSync(home) && realpathSync(home) === realpathSync(source);
}

/** Builds what is stale in `folder`. Says that it is building `subject` only the first time, which is the slow one. */
export function buildIn(folder: string, subject: string, settings: Settings = {}, source = packageRoot): void {
  const missing = missingTools();
  if (missing) throw new InputError(missing);
  if (!isConfigured(folder, source)) {
    console.error(`Building ${subject}...`);
    rmSync(join(folder, 'CMakeCache.txt'), { force: true });
  }
  const all = { CMAKE_CXX_COMPILER_LAUNCHER: works('ccache') ? 'ccache' : '', ...settings };
  // Visual Studio's own compiler lacks vector extensions.
  const toolset = platform === 'win32' && !env.CMAKE_GENERATOR ? ['-T', 'ClangCL', '-A', process.arch] : [];
  cmake(['-S', source, '-B', folder, ...toolset, ...Object.entries(all).map(([k, v]) => `-D${k}=${v}`)]);
  const jobs = env.CMAKE_BUILD_PARALLEL_LEVEL ?? String(availableParallelism());
  cmake(['--build', folder, '--config', 'Release', '--parallel', jobs]);
}

/** The CPU library and the addon. */
export function buildKernels(): void {
  buildIn(join(packageRoot, 'build'), 'the native kernels, which takes a minute or two');
}

/** Each architecture gets machine code and PTX. `CUDAARCHS` and `CUDACXX` mean what they do to CMake. */
export function buildCudaKernels(): void {
  if (platform !== 'linux') throw new InputError('The CUDA kernels can be built only on Linux.');
  if (!hasNvcc()) {
    throw new InputError(
      'nvcc was not found. Install the CUDA toolkit, 12.8 or later, and put nvcc on the PATH or in CUDACXX.',
    );
  }
  const architectures = env.CUDAARCHS ?? '75;80;89;90;120';
  buildIn(cudaFolder, `the CUDA kernels for sm_${architectures.replaceAll(';', ', sm_')}`, {
    ATTNPACK_CUDA: 'nvcc',
    CMAKE_CUDA_ARCHITECTURES: architectures,
  });
}
