import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect, rewrite } from '../../index.js';
import { withKernels, withoutBodies } from '../support/backends.js';
import { assertOneNode, feedsFor, fusedModel } from '../support/fused.js';
import { groupQuery, sized } from '../support/group-query.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose, assertSameOutputs, run, runEach } from '../support/run.js';
import { applyTools, hasTools, resultOf } from '../support/tools.js';
import { opTypes, rewriteAndCompare } from './support.js';

const onKernels = (model, feeds) => run(withoutBodies(model), feeds, withKernels);

/** A copy of a cache in which each entry's rows from `used[entry]` on hold `filler`. */
function filled({ type, dims, data }, used, filler) {
  const [, heads, rows, channels] = dims;
  return tensor(type, dims, (entry, head, row, channel) =>
    row < used[entry] ? data[((entry * heads + head) * rows + row) * channels + channel] : filler,
  );
}

describe('FlashAttnWithCache', () => {
  it('appends and attends over many tiles, also to the keys that a window hides', async () => {
    const runs = [sized(1, 700, [701, 701, 130]), sized(2, 600, [602]), sized(70, 200, [270])];
    await assertOneNode(groupQuery({ runs }));
    await assertOneNode(groupQuery({ runs, attributes: { local_window_size: 100 } }));
  });

  const withSinks = {
    'learned sinks': { sinks: true, rotary: 32, joined: true },
    'sinks and a window': { sinks: true, attributes: { local_window_size: 3 } },
    'sinks and a bias in float16': { sinks: true, bias: {}, type: 'float16' },
    'a smooth softmax': { attributes: { smooth_softmax: 1 } },
  };
  for (const [title, options] of Object.entries(withSinks)) {
    it(`takes ${title}`, () => assertOneNode(groupQuery(options)));
  }

  it('is the only operator at a site with sinks', () => {
    const original = fusedModel(groupQuery({ sinks: true }));
    assert.deepEqual(inspect(original).sites[0].accepts, ['FlashAttn']);
    assert.match(rewrite(original, { op: 'BlockSparseAttn' }).skipped[0].reason, /has sinks/);
    assert.deepEqual(opTypes(rewrite(original, { separateCache: true }).model), ['FlashAttnWithCache']);
  });

  it("norms queries and keys as ORT's SimplifiedLayerNormalization does", async () => {
    const runs = [sized(7, 0, [7, 4]), sized(1, 8, [9, 3])];
    for (const rotary of [undefined, 32]) {
      const plain = groupQuery({ rotary, runs });
      const weights = ['qWeight', 'kWeight'].map((name) => ({ name, dims: [32] }));
      const epsilons = { qk_norm_epsilon: { float: 0.5 }, k_norm_epsilon: { float: 2 } };
      const spec = {
        ...plain,
        inputs: [...plain.inputs, undefined, undefined, ...weights],
        attributes: { ...plain.attributes, ...epsilons },
      };
      const feeds = runs.map((sizes) => feedsFor(spec, sizes, 0));
      const normedBefore = (at) => (x) => {
        const weight = x.builder.constant(feeds[0][weights[at].name]);
        const attributes = { epsilon: Object.values(epsilons)[at] };
        return x
          .reshape([0, 0, -1, 32])
          .apply('SimplifiedLayerNormalization', [weight], attributes)
          .reshape([0, 0, -1]);
      };
      const inputs = plain.inputs.map((input, at) => (at < 2 ? { ...input, via: normedBefore(at) } : input));
      const expected = await runEach(fusedModel({ ...plain, inputs }), feeds);
      const sameWeights = feeds.map((each) => ({ ...each, qWeight: feeds[0].qWeight, kWeight: feeds[0].kWeight }));
      for (const separateCache of [false, true]) {
        const { model } = rewrite(fusedModel(spec), { separateCache });
        const results = await runEach(withoutBodies(model), sameWeights, withKernels);
        results.forEach((outputs, at) => assertSameOutputs(outputs, expected[at], 1e-5));
      }
    }
  });

  it('keeps a sliding cache from step to step', async () => {
    const spec = groupQuery({ rotary: 32, attributes: { local_window_size: 3, sliding_window_cache: 1 } });
    const original = fusedModel(spec);
    const [whole, separate] = [false, true].map((separateCache) => rewrite(original, { separateCache }).model);
    const tokens = [2, 1, 1, 1, 1, 1, 1, 9, 1, 2, 1];
    const held = [2, 3, 4, 5, 6, 3, 4, 5, 6, 4, 5];
    const steps = [];
    const expected = [];
    let length = 0;
    for (const [step, count] of tokens.entries()) {
      const feeds = feedsFor(spec, sized(count, 6, [(length += count)]), step);
      if (step) Object.assign(feeds, { pastK: expected.at(-1).output0_1, pastV: expected.at(-1).output0_2 });
      steps.push(feeds);
      // ORT leaves anything in the rows that are not in use.
      const { output0_0, output0_1, output0_2 } = await run(original, feeds);
      const cleared = (cache) => filled(cache, [held[step]], 0);
      expected.push({ output0_0, output0_1: cleared(output0_1), output0_2: cleared(output0_2) });
    }
    for (const model of [whole, separate]) {
      const results = await runEach(withoutBodies(model), steps, withKernels);
      results.forEach((outputs, step) => assertSameOutputs(outputs, expected[step], 1e-5, `step ${step}:`));
    }
  });

  it('warns that a window is fixed where the cache is separate', () => {
    const original = fusedModel(groupQuery({ attributes: { local_window_size: 4 } }));
    assert.deepEqual(rewrite(original).warnings, []);
    assert.match(rewrite(original, { separateCache: true }).warnings.join(), /window .* one key more/);
  });

  it('is inspected and rewritten again like its original', async () => {
    const spec = groupQuery({ rotary: 32 });
    const original = fusedModel(spec);
    const exact = rewrite(original).model;
    const { sites, skipped } = inspect(exact);
    assert.deepEqual(skipped, []);
    assert.deepEqual(sites, [{ ...inspect(original).sites[0], spelling: 'FlashAttnWithCache' }]);

    const int8 = rewrite(exact, { set: { precision: 'int8' } }).model;
    assert.deepEqual(opTypes(int8), ['FlashAttnWithCache']);
    const back = rewrite(int8);
    assert.match(back.warnings[0], /approximate FlashAttnWithCache/);
    assert.deepEqual(back.model.proto.functions.length, 1);
    assert.deepEqual(back.model.graph.nodes, exact.graph.nodes);

    // Prompts this short are exact with any number of blocks kept.
    const feeds = feedsFor(spec, sized(7, 0, [7, 7]), 0);
    const { model } = await rewriteAndCompare(exact, [feeds], { op: 'BlockSparseAttn' });
    assert.deepEqual(
      opTypes(model).filter((name) => /Attn/.test(name)),
      ['BlockSparseAttn'],
    );
  });

  (hasTools() ? it : it.skip)('survives onnxslim and the float16 converter', async () => {
    // The absent inputs before `bias` must keep their places.
    const spec = groupQuery({ joined: true, bias: {} });
    const original = fusedModel(spec);
    const feeds = feedsFor(spec, sized(4, 6, [10]), 0);
    const expected = await run(original, feeds);
    const folder = mkdtempSync(join(tmpdir(), 'attnpack-'));
    try {
      const path = join(folder, 'model.onnx');
      writeFileSync(path, rewrite(original).model.encode());
      const tolerances = { slim: 1e-5, float16: 2e-3 };
      applyTools(Object.keys(tolerances).map((tool) => [tool, path]));
      for (const [tool, tolerance] of Object.entries(tolerances)) {
        for (const options of [{}, withKernels]) {
          assertSameOutputs(await run(resultOf(tool, path), feeds, options), expected, tolerance, tool);
        }
      }
    } finally {
      rmSync(folder, { recursive: true });
    }
  });

  const faults = {
    'a length beyond the cache': [{ seqlens: [9] }, /seqlens_k must be 0 to 4, but is 9/],
    'a negative length': [{ seqlens: [-2] }, /seqlens_k must be/],
    'no total length': [{ total: [0] }, /total_sequence_length must be/],
    'a position beyond the tables': [{ ids: [100] }, /cos_cache, must be 0 to 99, but is 100/],
  };
  for (const [title, [changes, message]] of Object.entries(faults)) {
    it(`rejects ${title}`, async () => {
      const spec = groupQuery({ rotary: 32, ids: true });
      const feeds = feedsFor(spec, sized(1, 4, [5]), 0);
      for (const [name, data] of Object.entries(changes)) feeds[name] = { ...feeds[name], data };
      await assert.rejects(onKernels(rewrite(fusedModel(spec)).model, feeds), message);
    });
  }
});

describe('a cache whose unused rows are dirty', () => {
  async function assertIgnored(original, clean, dirty, options) {
    const { output0_0: expected } = await run(original, clean);
    const { model } = rewrite(original, options);
    assertClose((await run(model, dirty)).output0_0, expected, 1e-5, 'stock');
    assertClose((await onKernels(model, dirty)).output0_0, expected, 1e-5, 'kernels');
  }

  for (const filler of [3e38, -Infinity, NaN]) {
    it(`may hold ${filler} for GroupQueryAttention`, async () => {
      const spec = groupQuery();
      const clean = feedsFor(spec, sized(1, 12, [6, 3]), 0);
      const dirty = {
        ...clean,
        pastK: filled(clean.pastK, [5, 2], filler),
        pastV: filled(clean.pastV, [5, 2], filler),
      };
      for (const separateCache of [false, true]) await assertIgnored(fusedModel(spec), clean, dirty, { separateCache });
    });

    // ORT itself multiplies the unused values by 0, so those must be finite.
    it(`may hold keys of ${filler} for Attention with nonpad_kv_seqlen`, async () => {
      const random = seeded(1);
      const used = [6, 9];
      const operand = (name, tokens) => ({ name, dims: ['batch', 2, tokens, 8] });
      const lengths = { name: 'lengths', type: 'int64', dims: ['batch'] };
      const inputs = [operand('Q', 'queries'), operand('K', 12), operand('V', 12), ...Array(3), lengths];
      for (const is_causal of [0, 1]) {
        const original = fusedModel({ op: 'Attention', opset: 24, inputs, attributes: { is_causal } });
        for (const queries of [1, 6]) {
          const [Q, K, V] = [queries, 12, 12].map((tokens) => random.floats([2, 2, tokens, 8]));
          const clean = { Q, K, V, lengths: { type: 'int64', dims: [2], data: used } };
          await assertIgnored(original, clean, { ...clean, K: filled(K, used, filler), V: filled(V, used, 3e38) });
        }
      }
    });
  }
});
