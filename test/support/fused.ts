import assert from 'node:assert/strict';
import { stringAttribute } from '../../builder/onnx/attributes.js';
import { ModelBuilder } from '../../builder/builder.js';
import { rewrite } from '../../rewriter/index.js';
import { withKernels, withoutBodies } from './backends.js';
import { seeded, tensor } from './random.js';
import { assertSameOutputs, runEach } from './run.js';

/**
 * A model of one fused node. `inputs` lists the node's inputs in order, each absent or `{ name, dims, type, fill, via }`:
 * `fill(sizes)` gives the element at an index in place of a random one, and `via` puts nodes before the fused one.
 */
export function fusedModel({ op, opset = 17, type = 'float32', inputs, attributes, outputs = 1, copies = 1 }) {
  const b = new ModelBuilder(opset);
  const declared = inputs.map((input) => input && b.input(input.name, input.type ?? type, input.dims));
  const values = declared.map((value, at) => inputs[at]?.via?.(value, declared) ?? value);
  const [opType, domain] = op.split(':').reverse();
  for (let copy = 0; copy < copies; copy++) {
    const results = b.node({ opType, domain, inputs: values, attributes, outputs: Array(outputs).fill(type) });
    results.forEach((result, at) => b.output(`output${copy}_${at}`, result));
  }
  return b.finish();
}

export function feedsFor({ type = 'float32', inputs }, sizes, seed) {
  const random = seeded(seed);
  const feeds = inputs.filter(Boolean).map((input) => {
    const dims = input.dims.map((size) => sizes[size] ?? size);
    return [
      input.name,
      tensor(input.type ?? type, dims, input.fill?.(sizes) ?? (() => (input.spread ?? 1) * random.normal())),
    ];
  });
  return Object.fromEntries(feeds);
}

/** Compares all outputs with those of the original, on stock ORT and on the kernels. `runs` give the named sizes. */
export async function assertSameResults(spec, original, rewritten) {
  const feeds = spec.runs.map((sizes, seed) => feedsFor(spec, sizes, seed));
  const expected = await runEach(original, feeds);
  // ORT rounds to float16 between its steps, and each rounding is up to 5e-4.
  const tolerance = spec.type === 'float16' ? 2e-3 : 1e-5;
  const results = {
    stock: await runEach(rewritten, feeds),
    kernels: await runEach(withoutBodies(rewritten), feeds, withKernels),
  };
  for (const [label, actual] of Object.entries(results)) {
    actual.forEach((outputs, at) => assertSameOutputs(outputs, expected[at], tolerance, `${label}, run ${at}:`));
  }
}

const nodesOf = (model, pattern) => model.graph.nodes.filter(({ opType }) => pattern.test(opType));

function traitsOf({ causal, window, padding, mask, bias, cache, keepsWeights }) {
  const traits = { causal, window, padding, fullMask: mask?.perQuery, fullBias: bias?.perQuery, cache, keepsWeights };
  return Object.keys(traits).filter((name) => traits[name]);
}

/** By default, all that the node does is done by one of ours, whose body is that node. */
export async function assertOneNode(spec, original = fusedModel(spec)) {
  const { model } = rewrite(original);
  const opTypes = (nodes) => nodes.map(({ opType }) => opType);
  assert.deepEqual(opTypes(model.graph.nodes), ['FlashAttnWithCache']);
  assert.ok(opTypes(model.proto.functions[0].node).includes('GroupQueryAttention'));
  await assertSameResults(spec, original, model);
}

/** A site that was fused is fused again in the portable body, so that stock ORT needs no more memory. */
function assertFusedBody({ op }, { proto }) {
  const expected = op === 'Attention' ? op : 'MultiHeadAttention';
  assert.ok(proto.functions[0].node.some(({ opType }) => opType === expected));
}

/** One test for each case. `traits` names all that the site has, and `site` holds further fields of its report. */
export function itRewrites(cases) {
  for (const [title, spec] of Object.entries(cases)) {
    it(`rewrites ${title}`, async () => {
      const original = fusedModel(spec);
      if (spec.op.endsWith('GroupQueryAttention')) await assertOneNode(spec, original);
      const { model, sites, skipped } = rewrite(original, { separateCache: true });
      assert.deepEqual(skipped, []);
      assert.equal(sites.length, 1);
      const [site, [flash, ...others]] = [sites[0], nodesOf(model, /Attn|Attention/)];
      assert.deepEqual([flash.opType, others], ['FlashAttn', []]);
      await assertSameResults(spec, original, model);

      assert.deepEqual(traitsOf(site).sort(), (spec.traits?.split(' ') ?? []).sort());
      assert.deepEqual(site, {
        ...site,
        spelling: spec.op.replace(':', '.'),
        type: spec.type ?? 'float32',
        ...spec.site,
      });
      if (!spec.op.endsWith('GroupQueryAttention')) assertFusedBody(spec, model);
      if (spec.packed) assert.equal(stringAttribute(flash, 'packed'), spec.packed);
      if (!site.keepsWeights) assert.deepEqual(nodesOf(model, /Softmax/), []);
      if ((spec.outputs ?? 1) < 4 && !spec.expandsIndices) assert.deepEqual(nodesOf(model, /Expand/), []);
    });
  }
}

export function itRefuses(cases) {
  for (const [title, [spec, reason]] of Object.entries(cases)) {
    it(`refuses ${title}`, () => {
      const original = fusedModel(spec);
      const { model, sites, skipped } = rewrite(original);
      assert.deepEqual([sites.length, skipped.length], [0, 1]);
      assert.match(skipped[0].reason, reason);
      assert.deepEqual(model.encode(), original.encode());
    });
  }
}

export function itLeavesOtherSites(spec) {
  it('leaves the node of a site that is not chosen as it was', async () => {
    const original = fusedModel({ ...spec, copies: 2 });
    const { model } = rewrite(original, { sites: [0] });
    assert.equal(nodesOf(model, /FlashAttn/).length, 1);
    assert.deepEqual(nodesOf(model, /Attention/), nodesOf(original.clone(), /Attention/).slice(1));
    await assertSameResults(spec, original, model);
  });
}
