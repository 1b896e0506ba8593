import assert from 'node:assert/strict';
import * as ort from 'onnxruntime-node';
import { transformerVq, transformerVqStart } from '../../models/transformer-vq.js';
import { cpu, portable } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { dot, plainLayers, plus, randomWeights, rowsOf, softmax } from './support.js';

const config = { vocabulary: 11, width: 8, layers: 2, keyWidth: 4, codes: 6, block: 3 };
const random = seeded(3);
const texts = [0, 1].map(() => Array.from({ length: 20 }, () => random.integer(0, 10)));
const tokensOf = (first, count) => tensor('int64', [2, count], (b, t) => texts[b][first + t]);

const rms = (row) => row.map((x) => x / Math.sqrt(dot(row, row) / row.length + 1e-6));
const times = (a, b) => a.map((x, c) => x * b[c]);
const frequencies = [0, 1, 2, 3].map((i) => 10 ** (-1.25 * i));
const sinusoids = [0, 1, 2, 3].map((d) => [Math.sin, Math.cos].flatMap((wave) => frequencies.map((f) => wave(d * f))));

/** Equations 7 to 15, with dense attention over the quantised keys. */
function forward(weights, text) {
  const [{ linear }, get] = [plainLayers(weights), (name) => weights.made.get(name).data];
  let x = text.map((token) => rowsOf(get('embedding.weight'), 8)[token]);
  for (const name of ['layers.0', 'layers.1']) {
    const normed = x.map((row) => times(rms(row), get(`${name}.norm.weight`)));
    const [q, k] = ['query', 'key'].map((part) =>
      linear(`${name}.${part}`, normed).map((row) => rms(row).map((y) => y / Math.SQRT2)),
    );
    const [v, g] = ['value', 'gate'].map((part) =>
      linear(`${name}.${part}`, normed).map((row) => row.map((y) => y / (1 + Math.exp(-y)))),
    );
    const nearest = (key) => {
      const distance = (code) => Math.hypot(...code.map((y, c) => y - key[c]));
      return rowsOf(get(`${name}.codebook`), 4).sort((a, b) => distance(a) - distance(b))[0];
    };
    const position = linear(`${name}.position`, sinusoids);
    const gated = q.map((query, i) => {
      const bias = (j) => (i - j <= 3 ? dot(query, position[i - j]) : 0);
      const shares = softmax(k.slice(0, i + 1).map((key, j) => dot(query, nearest(key)) + bias(j)));
      return g[i].map(
        (gate, c) =>
          gate *
          dot(
            shares,
            v.map((row) => row[c]),
          ),
      );
    });
    x = plus(x, linear(`${name}.output`, gated));
  }
  return linear('classifier', x);
}

describe('transformerVqStart', () => {
  it("is named as a decoder's state is, and ORT takes its tensors", () => {
    const start = transformerVqStart({ ...config, layers: 1 });
    assert.deepEqual(Object.keys(start), ['past.0.keys', 'past.0.values', 'past.0.counts', 'past.0.length']);
    for (const { type, data, dims } of Object.values(start)) assert.equal(new ort.Tensor(type, data, dims).type, type);
  });
});

for (const backend of [portable, cpu()]) {
  describe(`Transformer-VQ on ${backend.name}`, () => {
    const weights = randomWeights();
    const onePass = async () => (await backend.run(transformerVq(weights, config), { tokens: tokensOf(0, 20) })).logits;

    it('equals dense attention over quantised keys', async () => {
      const logits = await onePass();
      assertClose(logits, { dims: [2, 20, 11], data: texts.flatMap((text) => forward(weights, text).flat()) }, 1e-5);
    });

    it('streams to the same logits, in a state of constant size', async () => {
      const [model, whole] = [transformerVq(weights, { ...config, streaming: true }), await onePass()];
      let [state, done] = [transformerVqStart(config, 2), 0];
      for (const count of [8, 1, 1, 1, 1, 2, 6]) {
        const { logits, ...present } = await backend.run(model, { tokens: tokensOf(done, count), ...state });
        const expected = tensor('float32', [2, count, 11], (b, t, c) => whole.data[(b * 20 + done + t) * 11 + c]);
        assertClose(logits, expected, 1e-5);
        const next = Object.entries(present).map(([name, x]) => [name.replace('present', 'past'), x]);
        for (const [name, { dims }] of next) assert.deepEqual(dims, state[name].dims);
        [state, done] = [Object.fromEntries(next), done + count];
      }
    });
  });
}
