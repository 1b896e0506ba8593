import assert from 'node:assert/strict';
import { inspect, rewrite } from '../../index.js';
import { ritaClassifier, ritaImputer } from '../../models/rita.js';
import { withKernels } from '../support/backends.js';
import { seeded } from '../support/random.js';
import { assertClose, run } from '../support/run.js';
import { plainLayers, plus, randomWeights, rowsOf, softmax } from './support.js';

const config = { channels: 3, width: 8, layers: 2 };
const series = seeded(2).floats([2, 11, 3]);
const entries = rowsOf(series.data, 33).map((entry) => rowsOf(entry, 3));

/** `tap(out, in, k)` is the weight that step `t + k − 2` has in step `t`. */
function convolve(x, bias, tap) {
  const window = (t, out) =>
    [0, 1, 2, 3, 4].flatMap((k) => x[t + k - 2]?.map((value, c) => value * tap(out, c, k)) ?? []);
  return x.map((_, t) => bias.map((offset, out) => window(t, out).reduce((a, b) => a + b, offset)));
}

function encoded(weights, steps, prefix = []) {
  const [net, get] = [plainLayers(weights), (name) => weights.made.get(name).data];
  let x = [
    ...prefix,
    ...convolve(steps, get('embedding.bias'), (out, c, k) => get('embedding.weight')[(out * 3 + c) * 5 + k]),
  ];
  for (const name of ['layers.0', 'layers.1']) {
    x = net.norm(`${name}.attention_norm`, plus(x, net.selfAttention(`${name}.attention`, x, 2)));
    x = net.norm(`${name}.feed_forward_norm`, plus(x, net.feedForward(`${name}.feed_forward`, x)));
  }
  return x;
}

describe('RITA', () => {
  it('classifies from its [CLS] token', async () => {
    const weights = randomWeights();
    const { probabilities } = await run(ritaClassifier(weights, { ...config, classes: 4 }), { series }, withKernels);
    const data = entries.flatMap((steps) => {
      const [summary] = encoded(weights, steps, [weights.made.get('cls').data]);
      return softmax(plainLayers(weights).linear('classifier', [summary])[0]);
    });
    assertClose(probabilities, { dims: [2, 4], data }, 1e-5);
  });

  it('imputes through a transposed convolution', async () => {
    const weights = randomWeights();
    const { imputed } = await run(ritaImputer(weights, { ...config, attention: 'dense' }), { series });
    const get = (name) => weights.made.get(`decoder.${name}`).data;
    const tap = (out, c, k) => get('weight')[(c * 3 + out) * 5 + 4 - k];
    const data = entries.flatMap((steps) => convolve(encoded(weights, steps), get('bias'), tap).flat());
    assertClose(imputed, { dims: [2, 11, 3], data }, 1e-5);
  });

  it('decodes each token alone with a decoder kernel of 1', async () => {
    const weights = randomWeights();
    const { imputed } = await run(ritaImputer(weights, { ...config, decoderKernel: 1, attention: 'dense' }), {
      series,
    });
    const get = (name) => weights.made.get(`decoder.${name}`).data;
    const tap = (out, c, k) => (k === 2 ? get('weight')[c * 3 + out] : 0);
    const data = entries.flatMap((steps) => convolve(encoded(weights, steps), get('bias'), tap).flat());
    assertClose(imputed, { dims: [2, 11, 3], data }, 1e-5);
  });

  it('uses group attention by default, as a rewrite of its dense form does', async () => {
    const weights = randomWeights();
    assert.deepEqual(
      inspect(ritaImputer(weights, config)).sites.map((site) => site.spelling),
      ['GroupSoftmax', 'GroupSoftmax'],
    );
    const attention = { op: 'GroupSoftmax', set: { groups: 3 } };
    const built = await run(ritaImputer(weights, { ...config, attention }), { series });
    const rewritten = await run(rewrite(ritaImputer(weights, { ...config, attention: 'dense' }), attention).model, {
      series,
    });
    assertClose(built.imputed, rewritten.imputed, 1e-5);
  });
});
