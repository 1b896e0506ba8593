// test/versions runs other versions of ORT. Here they are only claimed.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import * as ort from 'onnxruntime-node';
import { Model } from '../../builder/model.js';
import { setExternalRange } from '../../builder/onnx/external-data.js';
import { encodeTensor } from '../../builder/onnx/tensor.js';
import { importedDomains } from '../../runtime/node/imports.js';
import { register } from '../../runtime/node/index.js';
import { isBefore } from '../../runtime/versions.js';
import { register as registerWeb } from '../../runtime/web/index.js';
import { readStored } from '../compatibility/stored.js';
import { withKernels } from '../support/backends.js';
import { scratchFolder } from '../support/files.js';
import { assertSameOutputs, run } from '../support/run.js';

describe('versions of ORT and of attnpack', () => {
  const { at, write } = scratchFolder();

  it('compares versions by number', () => {
    const before = (version) => isBefore(version, '1.21');
    assert.deepEqual(['1.3.0', '1.20.1', '0.30.0'].map(before), [true, true, true]);
    assert.ok(!['1.21.0', '1.21.0-dev.2025', '1.100.0', '2.0.0', undefined].some(before));
  });

  it('refuses to register on an ORT that is too old', async () => {
    const old = { ...ort, env: { versions: { node: '1.20.1', web: '1.19.2' } } };
    await assert.rejects(register(old), /need onnxruntime-node 1\.21 or later, but this is 1\.20\.1/);
    await assert.rejects(registerWeb(old), /need onnxruntime-web 1\.21 or later, but this is 1\.19\.2/);
  });

  it('mends format 1 for an old ORT, with weights beside the file', async () => {
    const { model, inputs, outputs } = readStored('models/HyperAttn');
    const { V, ...feeds } = inputs;
    const weight = encodeTensor(V, 'V');
    write('weights.data', weight.rawData);
    const external = { name: 'V', dataType: weight.dataType, dims: weight.dims, dataLocation: 1 };
    setExternalRange(external, { location: 'weights.data', offset: 0, length: weight.rawData.length });
    const { graph } = model.proto;
    graph.initializer = [external];
    graph.input = graph.input.filter(({ name }) => name !== 'V');

    const options = { ...withKernels, graphOptimizationLevel: 'disabled', optimizedModelFilePath: at('seen.onnx') };
    const real = ort.env.versions;
    ort.env.versions = { ...real, node: '1.24.3' };
    try {
      assertSameOutputs(await run(write('old.onnx', model.encode()), feeds, options), outputs, 1e-5);
    } finally {
      ort.env.versions = real;
    }
    const { node } = Model.decode(readFileSync(at('seen.onnx'))).proto.graph;
    assert.ok(node.some(({ domain }) => /^ai\.attnpack\.\d+$/.test(domain)));
  });

  it("reads a model's imports from a file or from bytes, and leaves anything else to ORT", () => {
    const bytes = readStored('models/FlashAttn').model.encode();
    for (const source of [bytes, write('model.onnx', bytes)]) {
      assert.deepEqual(importedDomains(source), ['', 'ai.attnpack']);
    }
    for (const source of [new Uint8Array(), bytes.subarray(0, 20), Buffer.from('<html>'), at('missing'), at()]) {
      assert.equal(importedDomains(source), undefined);
    }
  });

  it('lets a second copy of attnpack register, also that of the first release', async () => {
    const copy = await import('attnpack/node');
    assert.notEqual(copy.register, register);
    await copy.register(ort);
    const fails = () => Promise.reject(new Error('the later copy was used'));
    ort.registerBackend('attnpack', { init: fails, createInferenceSessionHandler: fails }, -1);
    const { model, inputs, outputs } = readStored('format-2/FlashAttn');
    assertSameOutputs(await run(model, inputs, withKernels), outputs, 1e-5);
  });
});
