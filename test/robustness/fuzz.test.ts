import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { zipSync } from 'fflate';
import onnxProto from 'onnx-proto';
import { InputError, UsageError } from '../../common/errors.js';
import { Model } from '../../builder/model.js';
import { loadWeights } from '../../models/weights.js';
import { inspect, rewrite } from '../../rewriter/index.js';
import { loadModel } from '../../runtime/node/model-files.js';
import { applyPlan, loadPlan, makePlan } from '../../tune/plan.js';
import { readSamples } from '../../measure/samples/read.js';
import { npy, safetensors, scratchFolder } from '../support/files.js';
import { seeded } from '../support/random.js';
import { twoSiteModel } from '../tune/models.js';
import { attentionModel, externalise } from '../tune/support.js';
import { randomAttention, randomFused } from './graphs.js';
import { mutateBytes, mutateJson, mutateModel } from './mutations.js';
import { forSeeds, timeout } from './rounds.js';

/** `read` must take the file that `make` gives, or refuse it with an error that is meant for users. */
function fuzz(title, count, make, read) {
  const outcomes = new Set();
  const check = async (random) => {
    const file = make(random);
    try {
      await read(file, random);
      outcomes.add('read');
    } catch (error) {
      if (!(error instanceof InputError || error instanceof UsageError)) throw error;
      assert.doesNotMatch(error.message, /\[object |Cannot read|is not a function|call stack/);
      outcomes.add('refused');
    }
  };
  it(title, async () => {
    await forSeeds(count, check);
    assert.equal(outcomes.size, 2, `every file was ${[...outcomes]}`);
  }).timeout(timeout);
}

describe('damaged', () => {
  const { at, write } = scratchFolder();
  const folder = new URL('../fixtures/exports/', import.meta.url);
  const exported = readdirSync(folder).filter((name) => name.endsWith('.onnx'));

  const someModel = (random) =>
    random.either(
      () => randomAttention(random).model,
      () => randomAttention(random).model,
      () => randomFused(random),
      random.chance(0.2) && (() => rewrite(randomAttention(random).model).model),
      random.chance(0.2) && (() => Model.decode(readFileSync(new URL(random.pick(exported), folder)))),
    );
  const rewriteBytes = (bytes, { pick }) => {
    const model = Model.decode(bytes);
    if (inspect(model).sites.length)
      rewrite(model, { op: pick(['FlashAttn', 'FlashAttn', 'GroupSoftmax']) }).model.encode();
  };
  const damagedGraph = (random) => {
    const model = someModel(random);
    random.some(1, 3, () => mutateModel(random, model));
    return model.encode();
  };
  fuzz('graphs', 100, damagedGraph, rewriteBytes);
  fuzz('model files', 60, (random) => mutateBytes(random, someModel(random).encode()), rewriteBytes);

  const external = attentionModel();
  const weights = externalise(external, 'weights');
  fuzz(
    'references to weights',
    100,
    (random) => {
      const model = external.clone();
      const entry = random.pick(random.pick(model.proto.graph.initializer).externalData);
      entry.value = random.either(
        () => `${mutateBytes(random, Buffer.from(entry.value))}`,
        () => random.pick(['', '.', '..', 'weights/', './weights', '0', '9'.repeat(15), 'x'.repeat(300)]),
      );
      return model.encode();
    },
    async (bytes) => {
      write('weights', weights);
      rewrite(await loadModel(write('model.onnx', bytes)));
    },
  );

  const inputs = [
    { name: 'x', type: 'float32', dims: ['batch', 2] },
    { name: 'ids', type: 'int64' },
  ];
  const readAll = (name, count) => async (bytes) => {
    write(`samples/${name}`, bytes);
    for await (const { feeds } of readSamples(
      at('samples', name.endsWith('.pb') ? '' : name),
      inputs.slice(0, count),
    )) {
      for (const { dims, data } of Object.values(feeds))
        assert.equal(
          data.length,
          dims.reduce((a, b) => a * b, 1),
        );
    }
  };
  const array = ({ pick }) =>
    npy(pick(['<f8', '>f8', '<i8']), '2, 2', Float64Array.of(0, 0, 0, 0), {
      fortran: pick(['True', 'False']),
      version: pick([1, 2]),
    });
  const archive = (random) => {
    const isInside = random.chance(0.3);
    const members = {
      'x.npy': isInside ? mutateBytes(random, array(random)) : array(random),
      'ids.npy': array(random),
    };
    const bytes = zipSync(members, { level: random.pick([0, 6]), mtime: '2020-02-02T00:00' });
    return isInside ? bytes : mutateBytes(random, bytes);
  };
  const tensorFile = ({ pick }) =>
    onnxProto.onnx.TensorProto.encode({
      dims: [1, 2],
      ...pick([
        { dataType: 1, floatData: [1, 2] },
        { dataType: 7, int64Data: [1, 2] },
        { dataType: 10, rawData: new Uint8Array(4) },
      ]),
    }).finish();
  const json = (value) => (random) =>
    random.chance(0.7)
      ? JSON.stringify(mutateJson(random, value))
      : mutateBytes(random, Buffer.from(JSON.stringify(value)));

  const sample = {
    x: { type: 'float32', dims: [1, 2], data: [0.5, 2] },
    ids: [
      [1, '2'],
      [3, 4],
    ],
  };
  fuzz('.npy samples', 200, (random) => mutateBytes(random, array(random)), readAll('s.npy', 1));
  fuzz('.npz samples', 200, archive, readAll('s.npz', 2));
  fuzz('ONNX test data', 150, (random) => mutateBytes(random, tensorFile(random)), readAll('input_0.pb', 1));
  fuzz(
    'JSON samples',
    200,
    (random) => json(random.pick([sample, [sample], { cases: [{ inputs: sample }] }]))(random),
    readAll('s.json', 2),
  );

  fuzz(
    'safetensors',
    200,
    (random) => {
      const header = { w: { dtype: random.pick(['F16', 'BF16']), shape: [2], data_offsets: [0, 4] } };
      const file = (entries) => safetensors(entries, Uint16Array.of(1, 2));
      return random.chance(0.6) ? file(mutateJson(random, header)) : mutateBytes(random, file(header));
    },
    async (bytes) => assert.equal((await loadWeights(write('weights', bytes)))('w', [2]).data.length, 2),
  );

  const choices = new Map([
    [0, { op: 'GroupSoftmax', set: { groups: 4 }, heads: [1, 3] }],
    [1, { op: 'VQAttn', set: { codes: 1 }, fitted: { codebook: seeded(1).floats([4, 1, 8]) }, heads: [2] }],
  ]);
  const { sites, ...heading } = JSON.parse(JSON.stringify(makePlan(twoSiteModel(), choices)));
  fuzz(
    'plans',
    120,
    (random) =>
      random.chance(0.5)
        ? json({ ...heading, sites })(random)
        : JSON.stringify({ ...heading, sites: mutateJson(random, sites) }),
    async (bytes) => applyPlan(twoSiteModel(), await loadPlan(write('plan.json', bytes))).model.encode(),
  );
});
