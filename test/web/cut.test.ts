import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { callOperator, FlashAttn, Model, rewrite } from '../../index.js';
import { cut } from '../../runtime/web/cut/index.js';
import { schedule } from '../../runtime/web/cut/plan.js';
import { modelOf } from '../ops/harness.js';
import { seeded } from '../support/random.js';
import { assertSameOutputs, run, runEach } from '../support/run.js';
import {
  attentionOnly,
  decoder,
  decoderFeeds,
  modelOfX,
  sharing,
  skipping,
  withBranch,
  withSequence,
  withUnknownOperator,
} from './models.js';

const everyKernel = () => true;
const partsOf = (plan) => plan.steps.filter(({ kind }) => kind === 'part');
const opsOf = (part) => part.model.graph.nodes.map(({ opType }) => opType);
const reasons = (plan) => plan.nodes.map(({ reason }) => reason);

/** Follows a plan on the CPU, dropping each value when the schedule says so. A portable body stands for the kernel. */
async function follow(plan, feeds) {
  const values = { ...feeds, ...(plan.weights && (await run(plan.weights, {}))) };
  const shapes = Object.fromEntries(Object.entries(values).map(([name, { dims }]) => [name, dims]));
  for (const { step, outputs, frees } of schedule(plan.steps, [...plan.results.values()])) {
    let made;
    if (step.kind === 'call') {
      const { model, feeds: operands } = callModel(step, values);
      made = { [step.outputs[0]]: (await run(model, operands)).O };
    } else {
      const standIns = step.standIns.map(({ name, of, start, end }) => [
        name,
        { type: 'float32', dims: [0, ...shapes[of].slice(start, end)], data: [] },
      ]);
      made = await run(
        step.model,
        Object.fromEntries([...step.inputs.map((name) => [name, values[name]]), ...standIns]),
      );
    }
    for (const name of outputs) {
      values[name] = made[name];
      shapes[name] = step.measures?.includes(name) ? [...made[name].data] : made[name].dims;
    }
    for (const name of frees) delete values[name];
  }
  return Object.fromEntries([...plan.results].map(([name, value]) => [name, values[value]]));
}

function callModel({ operands, attributes }, values) {
  const inputs = Object.fromEntries(Object.entries(operands).map(([operand, name]) => [operand, values[name]]));
  return { model: modelOf(FlashAttn, { inputs, attributes }).model, feeds: inputs };
}

async function cutAndCompare({ model, feeds }, tolerance = 1e-5) {
  const bytes = model.encode();
  const plan = cut(model, everyKernel);
  assert.deepEqual(model.encode(), bytes, 'the model was changed');
  const expected = await runEach(model, feeds);
  for (const [at, inputs] of feeds.entries()) assertSameOutputs(await follow(plan, inputs), expected[at], tolerance);
  return plan;
}

describe('cutting a model at our nodes', () => {
  it('makes no part where there are no other nodes', () => {
    assert.deepEqual(
      cut(attentionOnly(), everyKernel).steps.map(({ kind }) => kind),
      ['call'],
    );
  });

  it('lets a value skip a part, and frees it after its last reader', async () => {
    const plan = await cutAndCompare(skipping());
    const tasks = schedule(plan.steps, ['y']);
    assert.deepEqual(
      tasks.map(({ step }) => step.kind),
      ['part', 'call', 'part', 'call', 'part'],
    );
    const skipped = tasks[0].outputs.find((name) => name.startsWith('Tanh'));
    assert.ok(tasks[0].step.onGpu.includes(skipped));
    assert.deepEqual(
      tasks.map(({ frees }) => frees.includes(skipped)),
      [false, false, false, false, true],
    );
    assert.ok(tasks[1].frees.includes(tasks[1].step.operands.Q));
  });

  it('passes on the shape of a value on the CPU, and not the value', async () => {
    const [first, , last] = partsOf(await cutAndCompare(skipping()));
    assert.deepEqual(
      last.standIns.map(({ of }) => of),
      first.measures,
    );
    assert.equal(first.measures.length, 1);
    assert.ok(!first.onGpu.includes(first.measures[0]));
    assert.ok(!first.outputs.some((name) => name.startsWith('Abs')));
  });

  it("honours a Shape node's start and end", async () => {
    const plan = await cutAndCompare(
      modelOfX(({ b, x, attend }) => ({
        y: attend(x).reshape([b.op('Shape', [x], { start: -2, end: 2 }, 'int64'), -1]),
      })),
    );
    assert.equal(partsOf(plan)[1].standIns.length, 1);
  });

  it('runs only the steps that a fetch needs', () => {
    assert.equal(schedule(cut(skipping().model, everyKernel).steps, ['first']).length, 3);
  });

  it('keeps one copy of a large weight, and of its transpose, that several parts read', async () => {
    const plan = await cutAndCompare(sharing(64));
    assert.equal(plan.weights.proto.graph.output.length, 2);
    assert.ok(partsOf(plan).every(({ model }) => !model.proto.graph.initializer.length));
  });

  it('copies a small weight into each part', async () => {
    assert.equal((await cutAndCompare(sharing(8))).weights, undefined);
  });

  it('gives a kernel a stored input directly, and outputs that are a feed or a weight', async () => {
    const bias = seeded(0).floats([1, 2, 1, 1]);
    const example = modelOfX(({ b, x, attend }) => ({ y: attend(x, { bias: b.weight('bias', bias) }) }));
    example.model.proto.graph.output.push(example.model.proto.graph.input[0], { name: 'bias' });
    const plan = await cutAndCompare(example);
    assert.deepEqual(plan.weights.proto.graph.output[0].name, 'bias');
  });

  it('draws random numbers once', () => {
    const { model } = modelOfX(({ b, x, attend }) => {
      const noise = b.op('RandomNormal', [], { shape: [8] }, 'float32').cast('int32');
      return { y: attend(x.add(noise.cast('float32'))).add(noise.cast('float32')) };
    });
    const ops = partsOf(cut(model, everyKernel)).flatMap(opsOf);
    assert.equal(ops.filter((op) => op === 'RandomNormal').length, 1);
  });

  it("cuts inside a model's own functions", async () => {
    const example = modelOfX(({ x, attend }) => ({ y: attend(x) }));
    const expected = await run(example.model, example.feeds[0]);
    const { proto } = example.model;
    const { node, name } = proto.graph;
    example.model.importDomain('local', 1);
    const body = { domain: 'local', name, input: ['x'], output: ['y'], attribute: [], node };
    proto.functions = [...proto.functions, { ...body, opsetImport: proto.opsetImport }];
    const call = { domain: 'local', opType: name, input: ['x'], output: ['y'], attribute: [] };
    example.model.graph.replace(new Map(node.map((old, at) => [old, at ? [] : [call]])));
    const plan = cut(example.model, everyKernel);
    assert.deepEqual(reasons(plan), [undefined]);
    assertSameOutputs(await follow(plan, example.feeds[0]), expected, 1e-5);
  });

  it('leaves a node in a subgraph to its body', async () => {
    const [outer, inner] = reasons(await cutAndCompare(withBranch()));
    assert.equal(outer, undefined);
    assert.match(inner, /subgraph/);
  });

  for (const make of [withUnknownOperator, withSequence]) {
    it(`gives up only the cut that a value of unknown type would cross: ${make.name}`, async () => {
      const plan = await cutAndCompare(make());
      assert.equal(plan.untyped.names.length, 1);
      assert.deepEqual(
        reasons(plan).map((reason) => reason?.includes(plan.untyped.names[0])),
        [true, undefined],
      );
    });
  }

  it('leaves a node that has no kernel, or an attribute from a later version, to its body', () => {
    assert.match(reasons(cut(attentionOnly(), () => false))[0], /no WebGPU kernel for FlashAttn/);
    const model = attentionOnly();
    model.graph.nodes[0].attribute.push({ name: 'novelty', type: 2, i: 1 });
    const plan = cut(model, everyKernel);
    assert.match(reasons(plan)[0], /no attribute "novelty"/);
    assert.deepEqual(plan.steps, []);
  });

  it('names a value that nothing makes', () => {
    const { model } = modelOfX(({ b, x }) => ({
      y: callOperator(FlashAttn, { Q: x, K: b.value('lost', x.type), V: x }),
    }));
    assert.throws(() => cut(model, everyKernel), /nothing makes "lost"/);
    const { model: other } = modelOfX(({ x, attend }) => ({ y: attend(x) }));
    other.proto.graph.output.push({ name: 'gone' });
    assert.throws(() => cut(other, everyKernel), /nothing makes its output "gone"/);
  });

  it('cuts a decoder, with and without a past', () =>
    cutAndCompare({ model: rewrite(decoder()).model, feeds: [decoderFeeds(5, 0), decoderFeeds(1, 4)] }));

  it('cuts every exported model without changing its answers', async () => {
    const folder = new URL('../fixtures/exports/', import.meta.url);
    for (const name of readdirSync(folder).filter((file) => file.endsWith('.onnx'))) {
      const { model } = rewrite(Model.decode(readFileSync(new URL(name, folder))));
      const { cases } = JSON.parse(readFileSync(new URL(name.replace(/onnx$/, 'json'), folder), 'utf8'));
      const plan = await cutAndCompare({ model, feeds: [cases.at(-1).inputs] }, /half/.test(name) ? 2e-2 : 1e-5);
      assert.ok(!reasons(plan).some(Boolean), `${name}: ${reasons(plan)}`);
    }
  });
});
