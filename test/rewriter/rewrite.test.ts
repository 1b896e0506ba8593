import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import * as ort from 'onnxruntime-node';
import { encodeAttributes } from '../../builder/onnx/attributes.js';
import { valueInfo } from '../../builder/builder.js';
import { emptyGraph } from '../../builder/graph/graph.js';
import { AttributeType } from '../../builder/onnx/proto.js';
import { encodeTensor } from '../../builder/onnx/tensor.js';
import { inspect, Model, rewrite } from '../../index.js';
import { transformerVq } from '../../models/index.js';
import { randomWeights } from '../models/support.js';
import { withKernels } from '../support/backends.js';
import { scratchFolder } from '../support/files.js';
import { seeded } from '../support/random.js';
import { assertSameOutputs, run, runEach, toOrt } from '../support/run.js';
import { lowest } from '../support/tensors.js';
import { assertHas, attentionModel, opTypes, rewriteAndCompare } from './support.js';

const node = (opType, input, output, attributes = {}, more = {}) => ({
  opType,
  input,
  output: [output].flat(),
  attribute: encodeAttributes(attributes),
  ...more,
});

/** One site with padding and one with a causal mask. */
const twoSites = () =>
  attentionModel(({ scores, finish, real, causal }) =>
    [real(), causal()].map((mask) => finish(mask.where(scores(), lowest))),
  );

/** A model from nodes that read x, `[2, 3, 6, 4]`, and give y. */
function modelFrom(nodes, { opset = 17, functions = [] } = {}) {
  const model = Model.create(opset);
  model.importDomain('local', 1);
  Object.assign(model.proto.graph, {
    node: nodes,
    input: [valueInfo('x', 'float32', [2, 3, 'n', 4])],
    output: [valueInfo('y', 'float32')],
  });
  model.proto.functions = functions.map((body) => ({
    domain: 'local',
    attribute: [],
    opsetImport: model.proto.opsetImport,
    ...body,
  }));
  return Model.decode(model.encode());
}
const feeds = [{ x: seeded(1).floats([2, 3, 6, 4]) }];
const call = (opType, input, output, attributes, more) =>
  node(opType, input, output, attributes, { domain: 'local', ...more });
const selfAttention = (x, y, axis = 3) => [
  node('Transpose', [x], `${y}/kt`, { perm: [0, 1, 3, 2] }),
  node('MatMul', [x, `${y}/kt`], `${y}/s`),
  node('Softmax', [`${y}/s`], `${y}/p`, { axis }),
  node('MatMul', [`${y}/p`, x], y),
];

describe('rewrite', () => {
  const { at } = scratchFolder();

  it('leaves its argument, the interface and the metadata as they were', () => {
    const { model } = twoSites();
    Object.assign(model.proto, {
      metadataProps: [{ key: 'author', value: 'x' }],
      modelVersion: 7,
      producerName: 'other',
    });
    const bytes = model.encode();
    const [before, after] = [model, rewrite(model).model].map((one) => Model.decode(one.encode()).proto);
    assert.deepEqual(model.encode(), bytes);
    for (const field of ['metadataProps', 'modelVersion', 'producerName'])
      assert.deepEqual(after[field], before[field]);
    for (const field of ['input', 'output']) assert.deepEqual(after.graph[field], before.graph[field]);
  });

  it('gives the same bytes each time', () => {
    assert.deepEqual(rewrite(twoSites().model).model.encode(), rewrite(twoSites().model).model.encode());
  });

  it('replaces only the chosen sites', async () => {
    const { model, feeds } = twoSites();
    const result = await rewriteAndCompare(model, feeds, { sites: [1] });
    assertHas(result.sites[0], { index: 1, causal: true, op: 'FlashAttn' });
    assert.deepEqual(
      inspect(result.model).sites.map((site) => site.spelling),
      ['unfused', 'FlashAttn'],
    );
    assert.throws(() => rewrite(model, { sites: [2] }), /no site 2; the model has sites 0 to 1/);
  });

  it('refuses an operator at a site whose mask it cannot honour', async () => {
    const { model, feeds } = twoSites();
    const { sites, skipped } = await rewriteAndCompare(model, feeds, { op: 'GroupSoftmax' });
    assert.deepEqual([sites.length, skipped.length], [1, 1]);
    assert.match(skipped[0].reason, /GroupSoftmax cannot stand at site 1: the site is causal/);
  });

  it('refuses unknown operators, unknown attributes, and those that the model states', () => {
    const { model } = twoSites();
    assert.throws(
      () => rewrite(model, { op: 'Fast' }),
      /unknown operator "Fast"; choose from FlashAttn, .*GroupSoftmax/,
    );
    assert.throws(() => rewrite(model, { set: { groups: 3 } }), /FlashAttn has no attribute "groups"/);
    assert.throws(() => rewrite(model, { set: { causal: 0 } }), /"causal" is read from the model/);
  });

  it('changes the operator of a rewritten model, and back, leaving no unused body', async () => {
    const { model, feeds } = twoSites();
    const flash = rewrite(model).model;
    const grouped = rewrite(flash, { op: 'GroupSoftmax', set: { groups: 2 } }).model;
    const direct = rewrite(model, { op: 'GroupSoftmax', set: { groups: 2 } }).model;
    assertSameOutputs(await run(grouped, feeds[1]), await run(direct, feeds[1]), 1e-6);
    const back = rewrite(grouped).model;
    assertSameOutputs(await run(back, feeds[1]), await run(model, feeds[1]), 1e-5);
    assert.deepEqual(
      back.proto.functions.map((body) => body.name),
      ['FlashAttn', 'FlashAttn'],
    );
  });

  it('names an operator or attribute of ours that it does not know', () => {
    const ours = (opType, attributes) =>
      modelFrom([node(opType, ['x', 'x', 'x'], 'y', attributes, { domain: 'ai.attnpack' })]);
    assert.throws(() => inspect(ours('FutureAttn')), /FutureAttn, which this attnpack does not know/);
    assert.throws(() => inspect(ours('FlashAttn', { sinks: 1 })), /FlashAttn has no attribute "sinks"/);
  });

  it('runs the kernel where attnpack is loaded, and the body elsewhere', async () => {
    const { model } = rewrite(modelFrom(selfAttention('x', 'y')));
    const session = await ort.InferenceSession.create(model.encode(), {
      ...withKernels,
      enableProfiling: true,
      profileFilePrefix: at('profile'),
    });
    await session.run({ x: toOrt(feeds[0].x) });
    await session.endProfiling();
    await session.release();
    const events = JSON.parse(readFileSync(at(readdirSync(at())[0]), 'utf8'));
    assert.deepEqual(
      events.flatMap((event) => event.args?.op_name ?? []),
      ['FlashAttn'],
    );

    // A body that gives Q back shows that stock ORT runs it, and that our sessions do not.
    model.proto.functions[0].node = [node('Identity', ['Q'], 'O')];
    assert.deepEqual([...(await run(model, feeds[0])).y.data], feeds[0].x.data);
    assertSameOutputs(
      await run(model, feeds[0], withKernels),
      await run(modelFrom(selfAttention('x', 'y')), feeds[0]),
      1e-5,
    );
  });

  it('accepts nodes out of order', async () => {
    assert.equal((await rewriteAndCompare(modelFrom(selfAttention('x', 'y').reverse()), feeds)).sites.length, 1);
  });
});

describe('sites in subgraphs and functions', () => {
  it('rewrites both branches of an If, whose masks and products are built outside', async () => {
    const { model, feeds } = attentionModel(({ b, q, scores, finish, causal, real }) => {
      const [outer, masks] = [scores(), [causal(), real()]];
      return b.branch(q.dim(2).greater(1), ...masks.map((mask) => () => finish(mask.where(outer, lowest))));
    });
    const result = await rewriteAndCompare(model, feeds);
    assert.deepEqual(
      result.sites.map((site) => [site.causal, site.within.length]),
      [
        [true, 1],
        [false, 1],
      ],
    );
    assert.ok(!opTypes(result.model).includes('MatMul'));
  });

  it('rewrites the body of a Loop', async () => {
    const state = [valueInfo('go', 'bool', []), valueInfo('state', 'float32', [2, 3, 'n', 4])];
    const body = {
      ...emptyGraph('body'),
      input: [valueInfo('round', 'int64', []), ...state],
      node: [...selfAttention('state', 'next'), node('Identity', ['go'], 'again')],
      output: [valueInfo('again', 'bool', []), valueInfo('next', 'float32')],
    };
    const rounds = node('Constant', [], 'rounds', { value: { tensor: { type: 'int64', dims: [], data: [3] } } });
    const model = modelFrom([rounds, node('Loop', ['rounds', '', 'x'], 'y', { body: { graph: body } })]);
    assert.equal((await rewriteAndCompare(model, feeds)).sites.length, 1);
  });

  const scaleBy = {
    name: 'Scale',
    input: ['in'],
    output: ['out'],
    attributeProto: encodeAttributes({ by: { float: 0.25 } }),
    node: [
      {
        ...node('Constant', [], 'factor'),
        attribute: [{ name: 'value_float', type: AttributeType.FLOAT, refAttrName: 'by' }],
      },
      node('Mul', ['in', 'factor'], 'out'),
    ],
  };
  const negate = {
    name: 'Scale',
    overload: 'negate',
    input: ['in'],
    output: ['out'],
    node: [node('Neg', ['in'], 'out')],
  };

  it('follows attention through several functions, their defaults and their overloads', async () => {
    const [transpose, product, softmax, mix] = selfAttention('x', 'mixed');
    const weights = {
      name: 'Weights',
      input: ['scaled'],
      output: ['mixed/p'],
      node: [{ ...softmax, input: ['scaled'] }],
    };
    const nodes = [
      ...[transpose, product, call('Scale', ['mixed/s'], 'a'), call('Scale', ['a'], 'b', { by: { float: 3 } })],
      ...[call('Weights', ['b'], 'mixed/p'), mix, call('Scale', ['mixed'], 'y', {}, { overload: 'negate' })],
    ];
    const { sites, model } = await rewriteAndCompare(
      modelFrom(nodes, { functions: [scaleBy, negate, weights] }),
      feeds,
    );
    assert.equal(sites[0].scale, 0.75);
    assert.deepEqual(opTypes(model), ['FlashAttn', 'Scale']);
    assert.deepEqual(
      model.proto.functions.map((body) => body.name),
      ['Scale', 'FlashAttn'],
    );
  });

  it('counts each call as a site, and keeps the calls that it does not rewrite', async () => {
    const functions = [
      { name: 'Layer', input: ['in'], output: ['out'], node: selfAttention('in', 'out') },
      { name: 'Other', input: ['in'], output: ['out'], node: selfAttention('in', 'out', 2) },
    ];
    const model = modelFrom([call('Layer', ['x'], 'a'), call('Layer', ['a'], 'b'), call('Other', ['b'], 'y')], {
      functions,
    });
    assert.deepEqual([inspect(model).sites.length, inspect(model).skipped.length], [2, 1]);
    assert.deepEqual(opTypes((await rewriteAndCompare(model, feeds, { sites: [1] })).model), [
      'Layer',
      'FlashAttn',
      'Other',
    ]);
  });

  it('rewrites a subgraph inside a function', async () => {
    const branch = (name, nodes) => ({
      graph: { ...emptyGraph(name), node: nodes, output: [valueInfo(name, 'float32')] },
    });
    const body = [
      node('ReduceSum', ['in'], 'total', { keepdims: 0 }),
      node('Cast', ['total'], 'flag', { to: 9 }),
      node('If', ['flag'], 'out', {
        then_branch: branch('t', selfAttention('in', 't')),
        else_branch: branch('e', [node('Neg', ['in'], 'e')]),
      }),
    ];
    const model = modelFrom([call('Maybe', ['x'], 'y')], {
      functions: [{ name: 'Maybe', input: ['in'], output: ['out'], node: body }],
    });
    assert.ok(opTypes((await rewriteAndCompare(model, feeds)).model).includes('FlashAttn'));
  });

  it('refuses a function that calls itself', () => {
    const functions = [{ name: 'Again', input: ['in'], output: ['out'], node: [call('Again', ['in'], 'out')] }];
    assert.throws(() => inspect(modelFrom([call('Again', ['x'], 'y')], { functions })), /"Again" calls itself/);
  });
});

describe('old models', () => {
  const constant = (name, type, data) =>
    node('Constant', [], name, { value: { tensor: { type, dims: [data.length], data } } });
  const changed = {
    9: [
      node('Slice', ['a'], 'b', { starts: [1], ends: [2 ** 53 - 1], axes: [2] }),
      node('Clip', ['b'], 'c', { max: { float: 0.5 } }),
      node('Pad', ['c'], 'd', { pads: [0, 0, 1, 0, 0, 0, 0, 2], value: { float: 0.25 } }),
      constant('scales', 'float32', [1, 1, 1.5, 2.5]),
      node('Upsample', ['d', 'scales'], 'e'),
      node('Upsample', ['e', 'scales'], 'f', { mode: 'linear' }),
      node('TopK', ['f'], ['g', 'where'], { k: 7 }),
      node('Scatter', ['f', 'where', 'g'], 'h', { axis: 3 }),
      node('Concat', ['g', 'h'], 'y', { axis: 3 }),
    ],
    10: [
      constant('up', 'float32', [1, 1, 2.5, 3]),
      constant('down', 'float32', [1, 1, 0.6, 0.7]),
      node('Resize', ['a', 'up'], 'b'),
      node('Resize', ['b', 'down'], 'c'),
      node('Resize', ['c', 'down'], 'y', { mode: 'linear' }),
    ],
  };
  for (const [opset, nodes] of Object.entries(changed)) {
    it(`raises opset ${opset} to 15, converting the operators that changed`, async () => {
      const model = modelFrom([...selfAttention('x', 'a'), ...nodes], { opset: Number(opset) });
      assert.equal((await rewriteAndCompare(model, feeds)).model.opset, 15);
    });
  }

  it('raises opset 11 to 15, converting the operators that changed', async () => {
    const nodes = [
      node('Unsqueeze', ['a'], 'b', { axes: [0, -1] }),
      node('Squeeze', ['b'], 'c', { axes: [0] }),
      node('Squeeze', ['c'], 'd'),
      node('Split', ['d'], ['e', 'f'], { axis: 3, split: [1, 3] }),
      node('ReduceSum', ['f'], 'g', { axes: [1] }),
      node('ReduceSum', ['e'], 'h'),
      node('Dropout', ['g'], 'i', { ratio: { float: 0.25 } }),
      node('LogSoftmax', ['i'], 'j', { axis: -1 }),
      call('Widen', ['j'], 'k'),
      node('Add', ['k', 'h'], 'y'),
    ];
    const widen = { name: 'Widen', input: ['p'], output: ['q'], node: [node('Unsqueeze', ['p'], 'q', { axes: [2] })] };
    const model = modelFrom([...selfAttention('x', 'a'), ...nodes], { opset: 11, functions: [widen] });
    assert.equal((await rewriteAndCompare(model, feeds)).model.opset, 15);
  });

  it('keeps opset 11 where a Softmax spans several axes', async () => {
    const model = modelFrom([...selfAttention('x', 'a'), node('Softmax', ['a'], 'y', { axis: 2 })], { opset: 11 });
    assert.equal((await rewriteAndCompare(model, feeds)).model.opset, 11);
  });

  it('keeps opset 11 only if the mask of a Dropout is read', async () => {
    const dropout = [...selfAttention('x', 'a'), node('Dropout', ['a'], ['b', 'mask'])];
    const ending = (last) => modelFrom([...dropout, last], { opset: 11 });
    assert.equal((await rewriteAndCompare(ending(node('Where', ['mask', 'b', 'x'], 'y')), feeds)).model.opset, 11);
    assert.equal((await rewriteAndCompare(ending(node('Neg', ['b'], 'y')), feeds)).model.opset, 15);
  });

  it('converts the nodes in branches, and a Resize by sizes', async () => {
    const branch = (name, inner) => ({
      graph: { ...emptyGraph(name), node: [inner], output: [valueInfo(name, 'float32')] },
    });
    const nodes = [
      constant('none', 'float32', []),
      constant('sizes', 'int64', [1, 2, 7, 3]),
      node('Resize', ['a', 'none', 'none', 'sizes'], 'b'),
      node('Size', ['x'], 'size'),
      node('Cast', ['size'], 'flag', { to: 9 }),
      node('If', ['flag'], 'y', {
        then_branch: branch('t', node('ReduceSum', ['b'], 't', { axes: [2] })),
        else_branch: branch('e', node('Softmax', ['b'], 'e', { axis: 3 })),
      }),
    ];
    const model = modelFrom([...selfAttention('x', 'a'), ...nodes], { opset: 11 });
    assert.equal((await rewriteAndCompare(model, feeds)).model.opset, 15);
  });

  it('keeps the weights of IR 3 constant', async () => {
    const model = modelFrom([...selfAttention('x', 'a'), node('Add', ['a', 'w'], 'y')], { opset: 9 });
    const { graph } = Object.assign(model.proto, { irVersion: 3 });
    graph.initializer = [encodeTensor(seeded(2).floats([4]), 'w')];
    graph.input = [...graph.input, valueInfo('w', 'float32', [4])];
    const result = await rewriteAndCompare(model, feeds);
    assert.deepEqual(
      result.model.proto.graph.input.map((input) => input.name),
      ['x'],
    );
  });

  it('skips sites below opset 9', () => {
    assert.match(
      rewrite(modelFrom(selfAttention('x', 'y'), { opset: 8 })).skipped[0].reason,
      /opset is 8; export it at 9/,
    );
  });

  it('works at every later opset that ORT loads', async () => {
    let newest = 0;
    for (let opset = 11; ; opset++) {
      const { model, feeds } = attentionModel(({ scores, finish, real }) => finish(real().where(scores(), lowest)), {
        opset,
      });
      if (!(await runEach(model, []).catch(() => false))) break;
      for (const op of ['FlashAttn', 'GroupSoftmax']) await rewriteAndCompare(model, feeds, { op });
      newest = opset;
    }
    assert.ok(newest >= 24);
  });
});

describe('nodes of ours that are more than attention', () => {
  it('leaves those with state, and those that a model was trained with', () => {
    const config = { vocabulary: 5, width: 8, layers: 1, keyWidth: 4, codes: 3, block: 4 };
    for (const streaming of [false, true]) {
      const { sites, skipped } = rewrite(transformerVq(randomWeights(), { ...config, streaming }));
      assert.deepEqual(sites, []);
      assert.match(skipped[0].reason, /no other operator could honour/);
    }
  });
});
