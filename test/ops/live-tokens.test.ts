import assert from 'node:assert/strict';
import { ModelBuilder } from '../../index.js';
import { liveCausalTokens } from '../../ops/shared/body/live-tokens.js';
import { tensor } from '../support/random.js';
import { run } from '../support/run.js';

describe('live tokens', () => {
  const tokens = (data) => ({ type: 'float32', dims: [1, 1, data.length, 1], data });
  const K = tokens([NaN, 1, 2, NaN, 3]);
  const mask = { type: 'bool', dims: [1, 1, 1, 5], data: [0, 1, 1, 0, 1] };

  function move(feeds) {
    const b = new ModelBuilder(11);
    const declared = Object.entries(feeds).map(([name, { type, dims }]) => [
      name,
      b.input(name, type, Array(dims.length).fill(undefined)),
    ]);
    const inputs = Object.fromEntries(declared);
    const { keys, queries } = liveCausalTokens(inputs);
    b.output('front', keys.toFront(inputs.K));
    b.output('back', queries.back(queries.toFront(inputs.Q)));
    b.output('first', keys.count.sub(queries.count));
    return run(b.finish(), feeds);
  }

  it('go to the front and back, with zeros for padding', async () => {
    const { front, back, first } = await move({ Q: tokens([NaN, 7]), K, mask });
    assert.deepEqual([[...front.data], [...back.data], [...first.data]], [[1, 2, 3, 0, 0], [0, 7], [2]]);
  });

  it('name a mask that is not key padding, and too many queries', async () => {
    await assert.rejects(move({ Q: K, K, mask: tensor('bool', [5, 5], () => 1) }), /mask must be key padding/);
    await assert.rejects(move({ Q: K, K: tokens([1]) }), /no more queries than keys/);
  });
});
