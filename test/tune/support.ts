import { ModelBuilder } from '../../builder/builder.js';
import { seeded } from '../support/random.js';

/** Layers of unmasked attention on `x`, each with a weight of its own. */
export function attentionModel({ layers = 2, seed = 1, name = 'y' } = {}) {
  const b = new ModelBuilder();
  const dims = ['batch', 2, 'tokens', 8];
  let x = b.input('x', 'float32', dims);
  for (let layer = 0; layer < layers; layer++) {
    const keys = x.matmul(b.weight(`w${layer}`, seeded(seed + layer).floats([8, 8], 0.3)));
    x = b.op('Softmax', [x.matmul(keys.transpose(0, 1, 3, 2))], { axis: -1 }).matmul(x);
  }
  b.output(name, x, dims);
  return b.finish();
}

/** Moves the weights out of the model, and returns the content of their file. */
export function externalise(model, location, fields = {}) {
  let offset = 3; // Unaligned, as many exporters leave it.
  const parts = model.proto.graph.initializer.map((tensor) => {
    const bytes = tensor.rawData;
    const entries = Object.entries({ location, offset, length: bytes.length, ...fields });
    tensor.externalData = entries.flatMap(([key, value]) => (value === undefined ? [] : { key, value: `${value}` }));
    tensor.dataLocation = 1;
    delete tensor.rawData;
    offset += bytes.length;
    return bytes;
  });
  return Buffer.concat([Buffer.alloc(3), ...parts]);
}

export const lfsPointer = 'version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9000\n';
