import assert from 'node:assert/strict';
import { ModelBuilder } from '../../builder/builder.js';
import { verify } from '../../measure/verify/index.js';
import { rewrite } from '../../rewriter/index.js';
import { scratchFolder } from '../support/files.js';
import { seeded } from '../support/random.js';
import { runEach } from '../support/run.js';

/** A cache of 8 rows with a window of 4. `spoil` changes the values that it hands back. */
function decoder({ givesCache = true, spoil = (values) => values } = {}) {
  const b = new ModelBuilder();
  const operands = ['q', 'k', 'v'].map((name) => b.input(name, 'float32', ['batch', 'tokens', 32]));
  const past = ['past_key', 'past_value'].map((name) => b.input(name, 'float32', ['batch', 2, 8, 16]));
  const lengths = [b.input('seqlens_k', 'int32', ['batch']), b.input('total_length', 'int32', [])];
  const [y, keys, values] = b.node({
    opType: 'GroupQueryAttention',
    domain: 'com.microsoft',
    inputs: [...operands, ...past, ...lengths],
    attributes: { num_heads: 2, kv_num_heads: 2, local_window_size: 4, sliding_window_cache: 1 },
    outputs: ['float32', 'float32', 'float32'],
  });
  b.output('y', y);
  if (givesCache) {
    b.output('present_key', keys);
    b.output('present_value', spoil(values));
  }
  return b.finish();
}

/** One token after `before` others. */
function step(before) {
  const random = seeded(before);
  const floats = (names, dims) => names.map((name) => [name, random.floats(dims)]);
  return {
    ...Object.fromEntries([...floats([...'qkv'], [1, 1, 32]), ...floats(['past_key', 'past_value'], [1, 2, 8, 16])]),
    seqlens_k: { type: 'int32', dims: [1], data: [before] },
    total_length: { type: 'int32', dims: [], data: [before + 1] },
  };
}

describe('verify, on a sliding cache', () => {
  const { write } = scratchFolder();
  const check = (original, rewritten, options = {}) =>
    verify(write('original.onnx', original.encode()), write('rewritten.onnx', rewritten.encode()), options);
  function dataOf(feeds) {
    const nested = ([size, ...rest], data) =>
      size === undefined
        ? data[0]
        : Array.from({ length: size }, (_, at) =>
            nested(rest, data.slice((at * data.length) / size, ((at + 1) * data.length) / size)),
          );
    const arrays = Object.entries(feeds).map(([name, { dims, data }]) => [name, nested(dims, [...data])]);
    return write('sample.json', JSON.stringify(Object.fromEntries(arrays)));
  }

  for (const givesCache of [true, false]) {
    for (const separateCache of [false, true]) {
      it(`passes the exact rewrite, with ${JSON.stringify({ givesCache, separateCache })}`, async () => {
        const original = decoder({ givesCache });
        const { outcome, sites, maxSiteError } = await check(original, rewrite(original, { separateCache }).model);
        assert.equal(outcome, 'within-limit');
        assert.ok(sites.length && sites.every(({ error }) => error <= maxSiteError));
      });
    }
  }

  it('fails a fault in the last row that holds a token', async () => {
    for (const before of [2, 7, 8, 11]) {
      // ORT itself shows which row that is.
      const feeds = step(before);
      const [{ present_value }] = await runEach(decoder(), [feeds]);
      const row = present_value.data.indexOf(Math.fround(feeds.v.data[0])) / 16;
      const spoil = (values) => values.builder.range(8).unsqueeze(1).equal(row).where(values.mul(2), values);
      const result = await check(decoder(), rewrite(decoder({ spoil })).model, { data: dataOf(feeds) });
      assert.deepEqual([result.outcome, result.backends[0].output], ['above-limit', 'present_value']);
    }
  });
});
