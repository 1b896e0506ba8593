// The steps from a clone to dist/. They run before `npm ci`, so they use nothing but Node.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';

export function fail(message) {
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

export function installPackages() {
  if (packagesAreCurrent()) return;
  console.error('Installing npm packages...');
  // Unless skipped, onnxruntime-node's install script downloads CUDA libraries from outside the registry.
  const env = { ...process.env, ONNXRUNTIME_NODE_INSTALL: 'skip' };
  const args = ['ci', '--include=dev', '--no-audit', '--no-fund', '--no-dry-run'];
  run('install the npm packages', 'npm', args, { env, shell: process.platform === 'win32' });
}

export function compileTypeScript() {
  run('compile the TypeScript', process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'tsconfig.build.json']);
  // tsc leaves the output of a source that has gone, and it would be packed.
  for (const name of readdirSync('dist', { recursive: true })) {
    if (/\.(js|ts)$/.test(name) && !existsSync(name.replace(/\.(js|d\.ts)$/, '.ts'))) rmSync(`dist/${name}`);
  }
}
