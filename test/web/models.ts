// Small models that put the cuts to work.
import { DataLocation } from '../../builder/onnx/proto.js';
import { callOperator, FlashAttn, mergeHeads, ModelBuilder, splitHeads } from '../../index.js';
import { seeded, tensor } from '../support/random.js';

const dense = (Q, K, V) =>
  Q.matmul(K.transpose(0, 1, 3, 2))
    .softmax()
    .matmul(V);

/** One node on the inputs `Q`, `K` and `V`: of an operator, or unfused. */
export function attentionOnly(operator = FlashAttn, settings = {}) {
  const b = new ModelBuilder();
  const [Q, K, V] = [...'QKV'].map((name) => b.input(name, 'float32', ['batch', 'heads', 'tokens', 'channels']));
  b.output('O', operator === 'unfused' ? dense(Q, K, V) : callOperator(operator, { Q, K, V }, settings));
  return b.finish();
}

/** A model of `x` `[batch, tokens, width]`. `spell` gives its outputs by name, and `attend` is a FlashAttn. */
export function modelOfX(spell, width = 8) {
  const [b, random] = [new ModelBuilder(), seeded(1)];
  const x = b.input('x', 'float32', ['batch', 'tokens', width]);
  const attend = (input, more) => {
    const Q = splitHeads(input, 2);
    return mergeHeads(callOperator(FlashAttn, { Q, K: Q, V: Q, ...more }));
  };
  const weight = (name, ...dims) => b.weight(name, random.floats(dims, 1 / Math.sqrt(dims[0])));
  for (const [name, value] of Object.entries(spell({ b, x, attend, weight }))) b.output(name, value);
  const feeds = [
    [2, 5],
    [1, 9],
  ].map((sizes) => ({ x: random.floats([...sizes, width]) }));
  return { model: b.finish(), feeds };
}

/** Two layers. `skipped` is made before the first and read after the second, and so is a shape. */
export const skipping = () =>
  modelOfX(({ x, attend, weight }) => {
    const [skipped, measured] = [x.apply('Tanh'), x.slice(2, 0, 4).apply('Abs')];
    const first = attend(skipped.add(measured.sum(2)));
    const second = attend(first.matmul(weight('w', 8, 8)));
    return { first, y: second.add(skipped).reshape([measured.dim(0).mul(measured.dim(1)), -1]) };
  });

/** Layers that all read one weight: as it is, transposed, and under another name. */
export const sharing = (width, layers = 4) =>
  modelOfX(({ b, x, attend, weight }) => {
    const w = weight('w', width, width);
    for (let layer = 0; layer < layers; layer++)
      x = attend(x.matmul(b.copy(w)).matmul(w.transpose(1, 0)).apply('Tanh'));
    return { y: x };
  }, width);

/** Our inference has no rule for Det, and its result crosses the first of two cuts. */
export const withUnknownOperator = () =>
  modelOfX(({ b, x, attend }) => {
    const unknown = x.reshape([0, 0, 2, 2, 2]).apply('Det').sum(2).apply('Tanh');
    // An exponent may be of any type, so its readers do not tell it either.
    const power = (base) => b.scalar(base).apply('Pow', [unknown]);
    return { y: attend(attend(x.add(power(2))).mul(power(3))) };
  });

/** A sequence crosses the first of two cuts. */
export const withSequence = () =>
  modelOfX(({ b, x, attend }) => {
    const sequence = b.op('SequenceConstruct', [x, x.mul(2)]);
    const at = (index) => x.add(sequence.apply('SequenceAt', [b.scalar(index, 'int64')]));
    return { y: attend(attend(at(0)).add(at(1))) };
  });

/** One node in the main graph, and one in a branch that reads values from both sides of the cut. */
export const withBranch = () =>
  modelOfX(({ b, x, attend }) => {
    const before = x.apply('Tanh');
    const after = attend(before);
    const inBranch = () => attend(after.add(before));
    return { y: b.branch(x.dim(0).greater(1), inBranch, () => after) };
  });

export const decoderSizes = { layers: 2, heads: 2, channels: 8, words: 300 };

/** An unfused decoder with a cache, whose inputs and outputs are named as in Hugging Face's exports. */
export function decoder() {
  const { layers, heads, channels, words } = decoderSizes;
  const [b, random, width] = [new ModelBuilder(), seeded(3), heads * channels];
  const weight = (...dims) => b.weight(b.model.freshName('w'), random.floats(dims, 0.4));
  const ids = b.input('input_ids', 'int64', ['batch_size', 'sequence_length']);
  const real = b.input('attention_mask', 'int64', ['batch_size', 'total_sequence_length']);
  const [i, j] = [b.range(ids.dim(1)).unsqueeze(1), b.range(real.dim(1))];
  const causal = j.lessOrEqual(i.add(real.dim(1).sub(ids.dim(1))));
  const allowed = causal.and(real.cast('bool').unsqueeze(1, 2));
  let x = weight(words, width).gather(ids);
  const present = {};
  for (let layer = 0; layer < layers; layer++) {
    const project = () => splitHeads(x.matmul(weight(width, width)), heads);
    const [K, V] = ['key', 'value'].map((kind) => {
      const dims = ['batch_size', heads, 'past_sequence_length', channels];
      const past = b.input(`past_key_values.${layer}.${kind}`, 'float32', dims);
      return (present[`present.${layer}.${kind}`] = b.concat([past, project()], 2));
    });
    const scores = project().matmul(K.transpose(0, 1, 3, 2));
    x = x.add(mergeHeads(allowed.where(scores, -1e9).softmax().matmul(V))).apply('Tanh');
  }
  b.output('logits', x.matmul(weight(width, words)), ['batch_size', 'sequence_length', words]);
  for (const [name, value] of Object.entries(present)) {
    b.output(name, value, ['batch_size', heads, 'total_sequence_length', channels]);
  }
  return b.finish();
}

/** The decoder's feeds for `tokens` new ones after a random cache. */
export function decoderFeeds(tokens, past) {
  const { layers, heads, channels } = decoderSizes;
  const random = seeded(tokens + past);
  const names = Array.from({ length: 2 * layers }, (_, at) => `past_key_values.${at >> 1}.${at % 2 ? 'value' : 'key'}`);
  return {
    input_ids: tensor('int64', [1, tokens], () => random.integer(0, 99)),
    attention_mask: tensor('int64', [1, past + tokens], () => 1),
    ...Object.fromEntries(names.map((name) => [name, random.floats([1, heads, past, channels])])),
  };
}

/** Moves the weights into a file, whose bytes it returns. */
export function externalise(model, location) {
  const chunks = [];
  for (const tensor of model.proto.graph.initializer) {
    const range = { location, offset: Buffer.concat(chunks).length, length: tensor.rawData.length };
    chunks.push(tensor.rawData);
    const externalData = Object.entries(range).map(([key, value]) => ({ key, value: String(value) }));
    Object.assign(tensor, { rawData: undefined, dataLocation: DataLocation.EXTERNAL, externalData });
  }
  return new Uint8Array(Buffer.concat(chunks));
}
