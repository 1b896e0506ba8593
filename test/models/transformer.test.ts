import assert from 'node:assert/strict';
import { operators } from '../../index.js';
import { decoder, encoder } from '../../models/index.js';
import { withKernels } from '../support/backends.js';
import { tensor } from '../support/random.js';
import { assertClose, relativeError, run, runEach } from '../support/run.js';
import { plainLayers, plus, randomWeights, rowsOf } from './support.js';

const sizes = { vocabulary: 11, width: 16, heads: 2, layers: 2, hidden: 8, positions: 40 };
const text = (length, first = 0, word = (t) => (t * t + 3 * t) % 11) =>
  tensor('int64', [1, length], (_b, t) => word(first + t));
const rows = ({ dims, data }, first, end) => ({
  dims: [1, end - first, dims[2]],
  data: data.slice(first * dims[2], end * dims[2]),
});

const gates = (name, channels) => (layer) => ({
  [name]: layer.project('gate', 2, channels).apply('Sigmoid').apply('Log'),
});

/** Settings at which 24 tokens are enough for each operator to do its own work, and its learned inputs. */
const choices = {
  GroupSoftmax: { set: { groups: 4 } },
  VQAttn: { set: { codes: 4, block: 4 }, inputs: ({ weight }) => ({ codebook: weight('codebook', 2, 4, 8) }) },
  NystromAttn: { set: { landmarks: 4 } },
  LinearAttn: { inputs: gates('key_log_decay', 1) },
  BlockSparseAttn: { set: { block: 4 } },
  CoresetAttn: { set: { bins: 2, pivots: 2 } },
  HyperAttn: { set: { block: 4, samples: 4, leaf: 4 } },
  DistrAttn: { set: { block: 4 } },
  ForgettingAttn: { inputs: (layer) => ({ log_gates: gates('all', 1)(layer).all.squeeze(3) }) },
  SparseLinearAttn: { set: { block: 4, keep: 0.3 } },
  CoreContextAttn: { set: { group_size: 2, window: 4 } },
  DilatedAttn: { set: { dilation: 4, window: 2, sink: 1 }, inputs: gates('log_gates', 8) },
  YosoAttn: { set: { bits: 2, hashes: 4 } },
  SVDAttn: { set: { rank: 2 } },
  RankBiasAttn: {
    inputs: ({ weight }) => ({ query_factors: weight('left', 2, 24, 3), key_factors: weight('right', 2, 24, 3) }),
  },
  StructuredAttn: { set: { ranks: '4,2,2', length: 16 } },
  SimplicialAttn: {
    set: { window: 8, second_window: 2 },
    inputs: ({ project, cached }) => ({
      K2: cached('key2', project('key2', 2, 8)),
      V2: cached('value2', project('value2', 2, 8)),
    }),
  },
};

describe('the encoder and decoder', () => {
  it('match a plain forward pass', async () => {
    const [weights, tokens] = [randomWeights(), text(7)];
    const { states } = await run(encoder(weights, sizes), { tokens });
    const [net, table] = [plainLayers(weights), (name) => rowsOf(weights.made.get(`${name}.weight`).data, 16)];
    let x = plus(
      tokens.data.map((word) => table('embedding')[word]),
      table('positions'),
    );
    for (const layer of ['layers.0', 'layers.1']) {
      x = plus(x, net.selfAttention(`${layer}.attention`, net.norm(`${layer}.attention_norm`, x), 2));
      x = plus(x, net.feedForward(`${layer}.feed_forward`, net.norm(`${layer}.feed_forward_norm`, x)));
    }
    assertClose(states, { dims: [1, 7, 16], data: net.norm('final_norm', x).flat() }, 1e-5);
  });

  it('ignore padding', async () => {
    const model = encoder(randomWeights(), { ...sizes, keyHeads: 1, padded: true });
    const feeds = [9, 6].map((length) => ({
      tokens: text(length),
      mask: tensor('bool', [1, length], (_b, t) => t < 6),
    }));
    const [padded, alone] = await runEach(model, feeds, withKernels);
    assertClose(rows(padded.states, 0, 6), alone.states, 1e-5);
  });

  for (const { name: op, causal } of operators.filter(({ name }) => name !== 'DepthAttn')) {
    it(`take ${op}`, async () => {
      const config = { ...sizes, layers: 1, attention: { op, ...choices[op] } };
      const feeds = [text(24), text(24, 0, (t) => (t < 16 ? text(24).data[t] : 0))].map((tokens) => ({ tokens }));
      for (const [build, fits] of [
        [encoder, causal !== 'always'],
        [decoder, causal !== 'never'],
      ]) {
        if (!fits) {
          assert.throws(() => build(randomWeights(), config), /does not fit/);
          continue;
        }
        const model = build(randomWeights(), config);
        const [first, second] = (await runEach(model, feeds, withKernels)).map((outputs) => Object.values(outputs)[0]);
        assertClose(first, Object.values(await run(model, feeds[0]))[0], 1e-4);
        const change = relativeError(rows(second, 0, 16), rows(first, 0, 16));
        assert.ok(build === decoder ? change < 1e-5 : change > 1e-4, `later tokens change earlier ones by ${change}`);
      }
    });
  }

  const emptyCache = { key: [1, 2, 0, 8], value: [1, 2, 0, 8] };
  for (const [op, start] of Object.entries({
    FlashAttn: emptyCache,
    LinearAttn: { state: [1, 2, 8, 8] },
    YosoAttn: { tables: [1, 2, 16, 8] },
    SimplicialAttn: { ...emptyCache, key2: [1, 2, 0, 8], value2: [1, 2, 0, 8] },
  })) {
    it(`stream with ${op} as they read a prompt`, async () => {
      const [weights, config] = [randomWeights(), { ...sizes, layers: 1, attention: { op, ...choices[op] } }];
      const { logits } = await run(decoder(weights, config), { tokens: text(12) }, withKernels);
      const model = decoder(weights, { ...config, streaming: true });
      let past = Object.entries(start).map(([name, dims]) => [`past.0.${name}`, tensor('float32', dims, () => 0)]);
      for (const [first, end] of [
        [0, 9],
        [9, 10],
        [10, 12],
      ]) {
        const feeds = {
          tokens: text(end - first, first),
          start: tensor('int64', [1], () => first),
          ...Object.fromEntries(past),
        };
        const outputs = await run(model, feeds, withKernels);
        assertClose(outputs.logits, rows(logits, first, end), 1e-5);
        past = past.map(([name]) => [name, outputs[name.replace('past.', 'present.')]]);
      }
    });
  }

  describe('with attention residuals', () => {
    const states = async (weights, depthBlock) =>
      (await run(encoder(weights, { ...sizes, depthBlock }), { tokens: text(7) })).states;

    it('match ordinary residuals while their queries are zero, up to the ε of the norms', async () => {
      const random = randomWeights();
      const weights = (name, dims) =>
        name.endsWith('_depth.query') ? tensor('float32', dims, () => 0) : random(name, dims);
      for (const depthBlock of [1, 2, 3]) assertClose(await states(weights, depthBlock), await states(weights), 2e-3);
    });

    it('differ by form otherwise', async () => {
      const weights = randomWeights();
      const [plain, full, blocks] = [await states(weights), await states(weights, 1), await states(weights, 2)];
      assert.ok(Math.min(relativeError(full, plain), relativeError(blocks, plain), relativeError(blocks, full)) > 0.01);
    });
  });
});
