import assert from 'node:assert/strict';
import { allNodes } from '../../builder/onnx/proto.js';
import { mapValues } from '../../common/records.js';
import { FlashAttn, ModelBuilder, operators, rewrite, SimplicialAttn } from '../../index.js';
import { callOperator } from '../../ops/core/call.js';
import { isBeyondDefaultDomains, isOurs } from '../../ops/core/format.js';
import { loadAddon } from '../../runtime/node/addon.js';
import { parseSessionOptions } from '../../runtime/node/options.js';
import { Session } from '../../runtime/node/session.js';
import { readStored } from '../compatibility/stored.js';
import { attentionModel, rewriteAndCompare } from '../rewriter/support.js';
import { cpu, portable, withKernels, withoutBodies } from '../support/backends.js';
import { seeded } from '../support/random.js';
import { assertClose, run } from '../support/run.js';
import { qkv } from './cases/shared.js';
import { casesFor, modelOf, referenceOf, runOn } from './harness.js';

/** Each site has a scale, and so a body, of its own. */
const withScales = (count) =>
  attentionModel(
    ({ scores, finish }) => Array.from({ length: count }, (_, site) => finish(scores().mul(0.1 + site / 128))),
    { lengths: [[5, 9]] },
  );

/** As a host does that only registers the library. Without their bodies, the nodes load only if kernels take them. */
async function loadOnKernels(model, extra) {
  const options = parseSessionOptions({ ...withKernels, logSeverityLevel: 4, extra });
  await (await Session.load(loadAddon(), withoutBodies(model).encode(), options)).dispose();
}

const ourImports = (model) => model.proto.opsetImport.filter(isOurs).map(({ domain }) => domain);

describe('the file format', () => {
  const grouped = { op: 'GroupSoftmax', set: { groups: 2 } };

  it('has no overloads, and one function for sites that are alike', () => {
    const { model } = attentionModel(({ q, k, v, finish, scores }) => [
      finish(scores().mul(0.5)),
      q
        .matmul(v.transpose(0, 1, 3, 2))
        .mul(0.5)
        .softmax()
        .matmul(k),
      finish(q.matmul(k.transpose(0, 1, 3, 2)).mul(0.25)),
    ]);
    const { functions, graph } = rewrite(model).model.proto;
    assert.equal(functions.length, 2);
    assert.equal(graph.node.filter(isOurs).length, 3);
    assert.ok([...functions, ...allNodes(graph.node)].every(({ overload }) => !overload));
  });

  it('has kernels for 64 forms of FlashAttn and 16 of another operator, whoever registers them', async () => {
    for (const [count, options] of [
      [64, {}],
      [16, grouped],
    ]) {
      const { model, warnings } = rewrite(withScales(count).model, options);
      assert.equal(model.proto.functions.length, count);
      assert.doesNotMatch(warnings.join(), /attnpack\.domains/);
      await loadOnKernels(model);
    }
  });

  it('is right beyond that, warns, and has kernels where the domains are listed', async () => {
    const original = withScales(66);
    const { model, warnings } = await rewriteAndCompare(original.model, original.feeds);
    assert.match(warnings.join(), /forms of FlashAttn.*attnpack\.domains/);
    await assert.rejects(loadOnKernels(model), /ai\.attnpack\.6[45]/);
    const numbers = ourImports(model).map((domain) => domain.split('.')[2]);
    await loadOnKernels(model, { attnpack: { domains: numbers.join(' ') } });
    await assert.rejects(loadOnKernels(model, { attnpack: { domains: 'all' } }), /attnpack\.domains must be numbers/);
  });

  it('frees the domains of the bodies that a second rewrite replaces', async () => {
    const { model: original, feeds } = withScales(12);
    const finer = { op: 'GroupSoftmax', set: { groups: 3 } };
    const { model, warnings } = rewrite(rewrite(original, grouped).model, finer);
    assert.ok(!model.proto.functions.some(isBeyondDefaultDomains));
    assert.ok(!warnings.join().includes('attnpack.domains'));
    assert.deepEqual(ourImports(model).sort(), model.proto.functions.map(({ domain }) => domain).sort());
    assert.deepEqual(await run(model, feeds[0]), await run(rewrite(original, finer).model, feeds[0]));
  });

  it('refuses to load a node with the body of another, as a careless merge of two models would give it', async () => {
    const feeds = { x: seeded(0).floats([1, 1, 3, 2]) };
    const [first, second] = [1, 2].map((scale) => {
      const b = new ModelBuilder();
      const x = b.input('x', 'float32', feeds.x.dims);
      b.output('y', callOperator(FlashAttn, { Q: x, K: x, V: x }, { scale }));
      return b.finish();
    });
    const expected = await run(first, feeds, withKernels);
    first.proto.functions = [{ ...second.proto.functions[0], domain: first.proto.functions[0].domain }];
    await assert.rejects(run(first, feeds), /\bto\b/);
    // A kernel reads the node, and no body.
    assert.deepEqual(await run(first, feeds, withKernels), expected);
  });

  it('leaves nothing of format 1 in a rewrite, even at sites that are kept', async () => {
    const { model: old, inputs, outputs } = readStored('models/HyperAttn');
    const { model } = rewrite(old, { sites: [] });
    assert.ok(model.proto.functions.every(({ overload }) => !overload));
    assert.ok(!ourImports(model).includes('ai.attnpack'));
    assertClose((await run(model, inputs)).O, outputs.O, 1e-5);
  });
});

// ORT folds the Shape of a static tensor, and has deleted the Cast before it although a branch still read that.
describe('float16 with static shapes', () => {
  // Multiples of 1/64 are exact in float16.
  const narrowed = (x) => ({ ...x, type: 'float16', data: Array.from(x.data, (value) => Math.round(64 * value) / 64) });
  const inputs = mapValues(qkv(seeded(4), { queries: 25, channels: 4 }), narrowed);

  it('SimplicialAttn runs without K2 and V2', async () => {
    const call = { inputs, attributes: { second_window: 6 }, isStatic: true };
    for (const backend of [portable, cpu()]) {
      assertClose(await runOn(backend, SimplicialAttn, call), referenceOf(SimplicialAttn, call), 1e-3);
    }
  });

  it('every operator gives what it gives with dynamic shapes', async () => {
    for (const operator of operators) {
      const { typical: attributes } = await casesFor(operator);
      if (!attributes) continue;
      const [fixed, dynamic] = [true, false].map((isStatic) => modelOf(operator, { inputs, attributes, isStatic }));
      assertClose(
        (await run(fixed.model, fixed.feeds)).O,
        (await run(dynamic.model, dynamic.feeds)).O,
        1e-3,
        operator.name,
      );
    }
  });
});
