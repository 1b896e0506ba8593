import assert from 'node:assert/strict';
import { allNodes } from '../../builder/onnx/proto.js';
import { ModelBuilder, rewrite } from '../../index.js';
import { withKernels, withoutBodies } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { assertSameOutputs, runEach } from '../support/run.js';

export const opTypes = (model) => [...allNodes(model.graph.nodes)].map((node) => node.opType);

/** Rewrites a model, and checks that it gives the same answers on stock ORT and on nothing but the kernels. */
export async function rewriteAndCompare(model, feedsList, { tolerance = 1e-5, ...options } = {}) {
  const result = rewrite(model, options);
  const expected = await runEach(model, feedsList);
  const stock = await runEach(result.model, feedsList);
  const native = await runEach(withoutBodies(result.model), feedsList, withKernels);
  expected.forEach((outputs, index) => {
    assertSameOutputs(stock[index], outputs, tolerance, `stock, case ${index},`);
    assertSameOutputs(native[index], outputs, tolerance, `kernels, case ${index},`);
  });
  return result;
}

/** The fields of `expected` are as given. Undefined means absent. */
export function assertHas(actual, expected) {
  assert.deepEqual(Object.fromEntries(Object.keys(expected).map((key) => [key, actual[key]])), expected);
}

/**
 * A model made by `spell` from inputs of 4 heads of 8, with its feeds: unequal lengths, and one query on several
 * keys. `pad` is 1 for real keys; its entries are padded on the right, on the left, and wholly.
 */
export function attentionModel(
  spell,
  {
    opset = 17,
    keyHeads = 4,
    lengths = [
      [5, 9],
      [7, 7],
      [1, 6],
    ],
  } = {},
) {
  const b = new ModelBuilder(opset);
  const random = seeded(5);
  const q = b.input('q', 'float32', ['batch', 4, 'queries', 8]);
  const [k, v] = ['k', 'v'].map((name) => b.input(name, 'float32', ['batch', keyHeads, 'keys', 8]));
  const pad = b.input('pad', 'int64', ['batch', 'keys']);
  const [i, j] = [() => b.range(q.dim(2)).unsqueeze(1), () => b.range(k.dim(2))];
  const parts = {
    ...{ b, q, k, v, pad, i, j },
    scores: () => q.matmul(k.transpose(0, 1, 3, 2)),
    finish: (logits) => logits.softmax().matmul(v),
    real: () => pad.cast('bool').unsqueeze(1, 2),
    causal: () => j().lessOrEqual(i().add(k.dim(2).sub(q.dim(2)))),
    weight: (...dims) => b.weight(b.model.freshName('w'), random.floats(dims)),
  };
  [spell(parts)].flat().forEach((output, index) => b.output(`y${index}`, output));
  const feeds = lengths.map(([queries, keys]) => ({
    q: random.floats([3, 4, queries, 8]),
    k: random.floats([3, keyHeads, keys, 8]),
    v: random.floats([3, keyHeads, keys, 8]),
    pad: tensor('int64', [3, keys], (entry, key) => [key < keys - 2, key >= keys - 3, false][entry]),
  }));
  return { model: b.finish(), feeds };
}
