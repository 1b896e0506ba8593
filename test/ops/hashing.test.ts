import assert from 'node:assert/strict';
import { ModelBuilder } from '../../index.js';
import { gaussianProjections, signCodes } from '../../ops/shared/body/hashing.js';
import { count, dot } from '../../ops/shared/reference/attention.js';
import { gaussianDirections, signCode } from '../../ops/shared/reference/hashing.js';
import { portable } from '../support/backends.js';
import { seeded } from '../support/random.js';

describe('sign hashes', () => {
  it('number the Gray sequence in order', () => {
    for (const place of count(32)) {
      const signs = [4, 3, 2, 1, 0].map((bit) => ((place ^ (place >> 1)) >> bit) & 1);
      assert.equal(signCode(signs, true), place);
    }
  });

  for (const gray of [false, true]) {
    it(`are the same in nodes, ${gray ? 'Gray-decoded' : 'plain'}, for any shape`, async () => {
      const [b, bits, hashes] = [new ModelBuilder(11), 5, 3];
      const x = b.input('x', 'float32', ['batch', 1, 'rows', 'channels']);
      b.output('codes', signCodes(x.matmul(gaussianProjections(x.dim(3), bits * hashes, 7)), bits, gray));
      const model = b.finish();
      for (const [rows, channels, batch = 1] of [
        [20, 6],
        [4, 300],
        [0, 6],
        [4, 6, 0],
      ]) {
        const feed = seeded(1).floats([batch, 1, rows, channels]);
        const directions = gaussianDirections(channels, bits * hashes, 7);
        const expected = count(batch * rows).flatMap((r) => {
          const projected = directions.map((direction) => dot(direction, feed.data.slice(r * channels)));
          return count(hashes).map((h) => signCode(projected.slice(h * bits, (h + 1) * bits), gray));
        });
        const { codes } = await portable.run(model, { x: feed });
        assert.deepEqual([codes.dims, [...codes.data]], [[batch, 1, rows, hashes], expected]);
      }
    });
  }
});
