// How time grows with the layers, and memory with the weights.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Model } from '../../builder/model.js';
import { rewrite } from '../../rewriter/index.js';
import { type Form, forms, stack, weightsFile } from './stack.js';

/** The CPU time of reading, rewriting and encoding, in milliseconds, on all threads. */
function cpuTime(bytes: Uint8Array, layers: number, repeats: number): number {
  const start = process.cpuUsage();
  for (let run = 0; run < repeats; run++) {
    const { model, sites } = rewrite(Model.decode(bytes));
    assert.equal(sites.length, layers);
    model.encode();
  }
  const { user, system } = process.cpuUsage(start);
  return (user + system) / 1000 / repeats;
}

export function measureTime(): void {
  const depths = [10, 100, 1000];
  const rows = forms.map((form) => {
    const files = depths.map((layers) => stack(form, layers, 64).model.encode());
    // The better of two, so that compiling the code does not count against the small model.
    const rounds = [0, 1].map(() => files.map((bytes, at) => cpuTime(bytes, depths[at], Math.ceil(100 / depths[at]))));
    const best = depths.map((_, at) => Math.min(...rounds.map((times) => times[at])));
    const cell = (at: number): string =>
      `${best[at].toFixed(0)} ms${at ? `, ${(best[at] / best[at - 1]).toFixed(1)}×` : ''}`;
    return [form, Object.fromEntries(depths.map((layers, at) => [`${layers} layers`, cell(at)]))];
  });
  console.table(Object.fromEntries(rows));
}

/** Writes a model whose weights are a hole in their file, and gives its path. */
export function writeStack(folder: string, form: Form, layers: number, width: number): string {
  const { model, bytes } = stack(form, layers, width);
  writeFileSync(join(folder, weightsFile), '');
  truncateSync(join(folder, weightsFile), bytes);
  writeFileSync(join(folder, 'model.onnx'), model.encode());
  return join(folder, 'model.onnx');
}

export function measureMemory(folder: string): void {
  const [input, output] = [writeStack(folder, 'unfused', 16, 2048), join(folder, 'fast.onnx')];
  const command = fileURLToPath(new URL('../../cli/main.ts', import.meta.url));
  const report = 'data:text/javascript,process.on("exit", () => console.log(process.resourceUsage().maxRSS))';
  const args = ['--import', 'tsx', '--import', report, command, 'rewrite', input, '-o', output];
  // A process inherits the peak of the one that forks it, so a shell stands between.
  const { status, stdout, stderr } = spawnSync('sh', ['-c', '"$@"; exit', 'sh', process.execPath, ...args], {
    encoding: 'utf8',
  });
  assert.equal(status, 0, stderr);
  const [written, peak] = [statSync(`${output}.data`).size, 1024 * Number(stdout.trim().split('\n').at(-1))];
  console.log(`Rewrote ${(written / 1e9).toFixed(2)} GB of weights in ${(peak / 1e6).toFixed(0)} MB of memory.`);
}
