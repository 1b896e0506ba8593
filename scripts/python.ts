// Pinned Python environments under .cache/, for the scripts that export models. Nothing else needs Python.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const EXPORTER = ['torch==2.13.0', 'numpy==2.4.6', 'onnx==1.23.2', 'onnxscript==0.7.2', 'onnxruntime==1.32.0'];

const REQUIREMENTS = {
  current: [...EXPORTER, 'transformers==5.27.1', 'gguf==0.19.0', 'accelerate==1.16.0'],
  // Spells attention and masks as most published ONNX files do.
  legacy: [...EXPORTER, 'transformers==4.44.2'],
};

export type Environment = keyof typeof REQUIREMENTS;

function succeeds(command: string, args: string[]): boolean {
  const env = { ...process.env, ORT_DISABLE_TELEMETRY: '1', OMP_NUM_THREADS: '1' };
  return spawnSync(command, args, { cwd: ROOT, env, stdio: 'inherit' }).status === 0;
}

function fail(message: string): never {
  console.error(message);
  process.exit(1);
}

/** The environment's interpreter, installed first if it is missing, unfinished or out of date. */
function interpreter(environment: Environment): string {
  const folder = join(ROOT, '.cache', 'python', environment);
  const python = join(folder, process.platform === 'win32' ? 'Scripts' : 'bin', 'python');
  const stamp = join(folder, 'installed.txt');
  const requirements = REQUIREMENTS[environment];
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === requirements.join('\n')) return python;

  console.log(`Installing ${requirements.join(', ')}`);
  if (!succeeds(process.env.PYTHON ?? 'python3', ['-m', 'venv', '--clear', folder])) {
    fail('Cannot make a Python environment. Install Python 3.11 or later with venv, or set PYTHON to one.');
  }
  if (!succeeds(python, ['-m', 'pip', 'install', '--quiet', '--no-compile', '--only-binary=:all:', ...requirements])) {
    fail('pip could not install the requirements. They need Python 3.11 or later and access to PyPI.');
  }
  writeFileSync(stamp, requirements.join('\n'));
  return python;
}

/** Runs a module such as `scripts.models.build`, which reports its own errors. Returns whether it succeeded. */
export function runPython(environment: Environment, module: string, args: string[]): boolean {
  return succeeds(interpreter(environment), ['-m', module, ...args]);
}
