import * as ort from 'onnxruntime-node';
import { ModelBuilder } from '../../builder/index.js';

export const ours = { executionProviders: ['attnpack'] };

export const floats = (data, dims = [data.length]) => new ort.Tensor('float32', Float32Array.from(data), dims);

export const filled = (length, value) => new ort.Tensor(new Float32Array(length).fill(value));

export function build(describe, opset = 17) {
  const b = new ModelBuilder(opset);
  describe(b);
  return b.finish().encode();
}

export const arithmetic = build((b) => {
  const x = b.input('x', 'float32', ['n']);
  b.output('double', x.mul(2));
  b.output('next', x.add(1));
});

/** Reads `x` only after many matrix products, so that a test can act in mid-run. Then y = x. */
export const slow = build((b) => {
  const x = b.input('x', 'float32', ['n']);
  let zeros = b.op('Expand', [x.slice(0, 0, 1).mul(0), b.ints([512, 512])]);
  for (let i = 0; i < 20; i++) zeros = zeros.matmul(zeros);
  b.output('y', x.add(b.op('ReduceSum', [zeros], { keepdims: 0 })));
});
