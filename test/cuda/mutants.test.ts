// Breaks real kernel source on purpose, to show that a pass under emulation means something.
import assert from 'node:assert/strict';
import { execSync, spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { emulatorFolder, isSanitized } from './backend.js';

const unit = 'ops/cuda/primitives/padding.cu';

/** Builds the library again with CMake's own commands, but with one edit to `unit` or to a header that it includes. */
function mutate(file, from, to) {
  const folder = join(emulatorFolder, 'mutant');
  const [source, object, library] = [unit, 'mutant.o', 'mutant.so'].map((name) => join(folder, name));
  rmSync(folder, { recursive: true, force: true });
  assert.equal(readFileSync(file, 'utf8').split(from).length, 2, `${file} should have "${from}" once`);
  for (const path of [unit, file]) {
    const text = readFileSync(path, 'utf8');
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), path === file ? text.replace(from, to) : text);
  }
  const commands = JSON.parse(readFileSync(join(emulatorFolder, 'compile_commands.json'), 'utf8'));
  const { command, directory } = commands.find((entry) => entry.file.endsWith(unit));
  const link = readFileSync(join(directory, 'CMakeFiles/attnpack_cuda.dir/link.txt'), 'utf8').trim();
  const options = { cwd: directory, env: { ...process.env, LD_PRELOAD: '' } };
  execSync(command.replace(/ -o .*/, ` -iquote "${folder}" -o "${object}" -c "${source}"`), options);
  // The mutant goes first, since the linker keeps the first copy of each template.
  execSync(link.replace(/\S+\/padding\.cu\.o"?/, '').replace(/ -o \S+/, ` -o "${library}" "${object}"`), options);
  return library;
}

function outcome(library) {
  const args = [...process.execArgv, 'test/cuda/mutant.ts', library];
  const { stdout, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8' });
  return stdout + stderr;
}

describe('mutated kernels', () => {
  before(function () {
    if (!isSanitized) this.skip();
  });

  it('the unchanged source conforms', () => {
    assert.equal(outcome(join(emulatorFolder, 'libattnpack_cuda.so')), 'conforms\n');
  });

  it('a removed barrier is caught', () => {
    const library = mutate('ops/cuda/reductions.h', '__syncthreads();\n  return ofWarp;', 'return ofWarp;');
    // Without it a warp reads what the others have yet to write, and that poison overflows the count of live keys.
    assert.match(outcome(library), /signed integer overflow[^]*findPaddingKernel/);
  });

  it('a removed barrier that leaves only stale values is caught', () => {
    const library = mutate('ops/cuda/reductions.h', "__syncthreads();  // The last call's", '//');
    assert.match(outcome(library), /depends on the order of threads|relative error|Sanitizer[^]*cuda::/);
  });

  it('an off-by-one index is caught', () => {
    const library = mutate(unit, 'if (key < keys) positions', 'if (key <= keys) positions');
    assert.match(outcome(library), /heap-buffer-overflow[^]*findPaddingKernel/);
  });
});
