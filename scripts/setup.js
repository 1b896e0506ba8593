// Installs and builds whatever is missing or stale. It runs before `npm ci`, so it uses nothing but Node.
//
//   node scripts/setup.js [--no-build]
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';

const windows = process.platform === 'win32';

function fail(message) {
  console.error(message);
  process.exit(1);
}

/** Runs a command and shows its output only if it fails. */
function run(task, command, args, options = {}) {
  const { status, error, stdout, stderr } = spawnSync(command, args, {
    encoding: 'utf8',
    maxBuffer: Infinity,
    ...options,
  });
  if (status !== 0) fail(`${error?.message ?? stdout + stderr}\nCould not ${task}.`);
}

function readJson(path) {
  try {
    return JSON.parse(readFileSync(path, 'utf8'));
  } catch {
    return undefined;
  }
}

/** Compares versions, not file times, so that neither `git checkout` nor `npm install` causes a reinstall. */
function packagesAreCurrent() {
  // npm writes this record last, so an interrupted install has none.
  if (!existsSync('node_modules/.package-lock.json')) return false;
  return Object.entries(readJson('package-lock.json').packages).every(([folder, { version, optional }]) => {
    const installed = readJson(`${folder}/package.json`);
    return folder === '' || (installed ? installed.version === version : optional);
  });
}

function installPackages() {
  console.error('Installing npm packages...');
  // Unless skipped, onnxruntime-node's install script downloads CUDA libraries from outside the registry.
  const env = { ...process.env, ONNXRUNTIME_NODE_INSTALL: 'skip' };
  run('install the npm packages', 'npm', ['ci', '--include=dev', '--no-audit', '--no-fund'], { env, shell: windows });
}

function requireSystemPackages() {
  // On Windows, CMake finds Visual Studio's tools without their being on the path.
  const tools = { cmake: ['cmake'] };
  if (!windows) {
    tools.make = ['make'];
    tools['g++'] = process.env.CXX ? [process.env.CXX.split(' ')[0]] : ['c++', 'g++', 'clang++'];
  }
  const works = (command) => spawnSync(command, ['--version']).status === 0;
  const missing = Object.keys(tools).filter((name) => !tools[name].some(works));
  if (missing.length === 0) return;
  const remedy = {
    darwin: 'xcode-select --install; brew install cmake',
    win32: 'winget install Kitware.CMake',
  }[process.platform];
  fail(
    `The native kernels cannot be built without ${missing.join(', ')}. Install with:\n` +
      `  ${remedy ?? `sudo apt-get install ${missing.join(' ')}    (Debian and Ubuntu)`}`,
  );
}

/** CMake's cache records the project's folder, and is useless once that has been moved or copied. */
function isConfigured() {
  if (!existsSync('build/CMakeCache.txt') || !existsSync('build/cmake_install.cmake')) return false;
  const home = /^CMAKE_HOME_DIRECTORY:INTERNAL=(.*)$/m.exec(readFileSync('build/CMakeCache.txt', 'utf8'))?.[1];
  return home !== undefined && existsSync(home) && realpathSync(home) === realpathSync('.');
}

function buildNativeCode() {
  if (!isConfigured()) {
    console.error('Building the native kernels...');
    rmSync('build/CMakeCache.txt', { force: true });
    run('configure the native build', 'cmake', ['-S', '.', '-B', 'build']);
  }
  const jobs = String(availableParallelism());
  run('build the native code', 'cmake', ['--build', 'build', '--config', 'Release', '--parallel', jobs]);
}

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const args = process.argv.slice(2);
if (args.some((arg) => arg !== '--no-build')) fail('Usage: node scripts/setup.js [--no-build]');
const build = args.length === 0;

if (build) requireSystemPackages();
if (!packagesAreCurrent()) installPackages();
if (build) {
  buildNativeCode();
  run('compile the TypeScript', process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'tsconfig.build.json']);
}
