import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { python } from './checker.js';

/** onnxslim, and ORT's float16 converter, dynamic quantiser, graph optimiser and transformer optimiser. */
export const tools = ['slim', 'float16', 'quantise', 'optimise', 'fuse'];

export const hasTools = () => !!python && spawnSync(python, ['-c', 'import onnxslim, onnxruntime']).status === 0;

export const resultOf = (tool, path) => `${path}.${tool}.onnx`;

/** Takes `[tool, path]` pairs, and writes each result to `resultOf(tool, path)`. */
export function applyTools(pairs) {
  const input = JSON.stringify(pairs.map(([tool, path]) => [tool, path, resultOf(tool, path)]));
  const { status, stdout, stderr } = spawnSync(python, ['test/support/tools.py'], { input, encoding: 'utf8' });
  assert.equal(status, 0, stderr);
  assert.deepEqual(JSON.parse(stdout.trim().split('\n').at(-1)), {});
}
