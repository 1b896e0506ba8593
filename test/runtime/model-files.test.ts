import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { ModelBuilder } from '../../builder/builder.js';
import { externalRange, externalTensors } from '../../builder/onnx/external-data.js';
import { Model } from '../../builder/model.js';
import { loadModel, saveModel } from '../../runtime/node/model-files.js';
import { seeded } from '../support/random.js';
import { run } from '../support/run.js';
import { scratchFolder } from '../support/files.js';
import { attentionModel, externalise, lfsPointer } from '../tune/support.js';

describe('model files', () => {
  const { at, write } = scratchFolder();
  const feeds = { x: seeded(5).floats([1, 2, 5, 8]) };
  const listing = (folder = '') => fs.readdirSync(at(folder)).sort();
  const refuses = (promise, message) => assert.rejects(promise, { name: 'InputError', message });
  const computes = async (path, seed = 1) =>
    assert.deepEqual(await run(path, feeds), await run(attentionModel({ seed }), feeds));

  function writeExternal({ seed = 1, location = 'weights', fields = {}, folder = 'in' } = {}) {
    const model = attentionModel({ seed });
    write(`${folder}/weights`, externalise(model, location, fields));
    return write(`${folder}/model.onnx`, model.encode());
  }

  describe('loading', () => {
    const bytes = attentionModel().encode();
    for (const [kind, content, message] of [
      ['an empty file', '', /m\.onnx: the file is empty/],
      ['a truncated file', bytes.subarray(0, 400), /m\.onnx: .*truncated/],
      ['an LFS pointer', lfsPointer, /m\.onnx: .*git lfs pull/],
      ['an HTML page', '<!DOCTYPE html><html>', /m\.onnx: .*HTML/],
    ]) {
      it(`refuses ${kind}`, () => refuses(loadModel(write('m.onnx', content)), message));
    }

    it('refuses a missing file, a folder and a file over 2 GB', async () => {
      await refuses(loadModel(at('none.onnx')), /none\.onnx: no such file/);
      await refuses(loadModel(at()), /is a folder/);
      fs.truncateSync(write('big.onnx', bytes), 2 ** 31);
      await refuses(loadModel(at('big.onnx')), /big\.onnx: .*2 GB/);
    });

    it('refuses a file that it may not read', async function () {
      if (process.getuid?.() === 0) this.skip(); // Root reads everything.
      fs.chmodSync(write('m.onnx', bytes), 0);
      await refuses(loadModel(at('m.onnx')), /permission denied/);
    });

    it('reads external tensors on demand, also without a stated length', async () => {
      const expected = attentionModel();
      for (const length of [256, 0, undefined]) {
        const model = await loadModel(writeExternal({ fields: { length } }));
        const [tensor] = model.proto.graph.initializer;
        assert.ok(!tensor.rawData.length);
        assert.deepEqual(model.readTensor(tensor), expected.readTensor(expected.proto.graph.initializer[0]));
      }
    });

    it('refuses weights that are missing, short, a pointer or of the wrong length', async () => {
      const path = writeExternal();
      fs.truncateSync(at('in/weights'), 300);
      await refuses(loadModel(path), /model\.onnx: weights file "weights": it has 300 bytes.*"w1" needs 515/);
      write('in/weights', lfsPointer);
      await refuses(loadModel(path), /git lfs pull/);
      fs.rmSync(at('in/weights'));
      await refuses(loadModel(path), /"weights": it is missing/);
      await refuses(loadModel(writeExternal({ fields: { length: 8 } })), /needs 256 bytes, not 8/);
    });

    it("refuses weights outside the model's folder", async () => {
      writeExternal({ folder: 'inner' });
      await refuses(loadModel(writeExternal({ location: '../inner/weights' })), /outside/);
      await refuses(loadModel(writeExternal({ location: at('inner/weights') })), /must be relative/);
      fs.symlinkSync('../inner', at('in/link'));
      await refuses(loadModel(writeExternal({ location: 'link/weights' })), /outside/);
    });

    it('refuses a path that ORT would read otherwise than it was checked', async () => {
      await refuses(loadModel(writeExternal({ location: 'link/../weights' })), /outside/);
      const model = attentionModel();
      externalise(model, 'weights');
      model.proto.graph.initializer[0].externalData.push({ key: 'location', value: '../secret' });
      await refuses(loadModel(write('in/model.onnx', model.encode())), /external location twice/);
    });

    it('lets a linked model reach nothing else in the folder that it links into', async () => {
      for (const [folder, target] of [
        ['home', 'weights'],
        ['blobs', 'below/weights'],
      ]) {
        writeExternal({ folder });
        write(`${folder}/below/weights`, fs.readFileSync(at(folder, 'weights')));
        fs.mkdirSync(at(folder, 'unpacked'));
        fs.symlinkSync('../model.onnx', at(folder, 'unpacked/model.onnx'));
        fs.symlinkSync(`../${target}`, at(folder, 'unpacked/weights'));
        await refuses(loadModel(at(folder, 'unpacked/model.onnx')), /outside/);
      }
    });

    it("checks the weights in a function's default graph", async () => {
      const [model, inner] = [attentionModel(), attentionModel()];
      externalise(inner, '../secret');
      model.proto.functions = [{ name: 'F', attributeProto: [{ name: 'body', g: inner.proto.graph }] }];
      await refuses(loadModel(write('in/model.onnx', model.encode())), /outside/);
    });

    it('refuses tensors that overlap many times, but not those that share their bytes', async () => {
      const model = attentionModel({ layers: 9 });
      externalise(model, 'weights', { offset: 0 });
      write('weights', Buffer.alloc(300));
      await loadModel(write('model.onnx', model.encode()));
      model.proto.graph.initializer.forEach(({ externalData }, offset) => (externalData[1].value = `${offset}`));
      await refuses(loadModel(write('model.onnx', model.encode())), /4 times its size/);
    });

    it("follows the links of Hugging Face's cache, as ORT does", async () => {
      writeExternal({ folder: 'blobs' });
      fs.renameSync(at('blobs/weights'), at('blobs/abc'));
      fs.mkdirSync(at('snapshot'));
      fs.symlinkSync('../blobs/model.onnx', at('snapshot/model.onnx'));
      fs.symlinkSync('../blobs/abc', at('snapshot/weights'));
      await computes(at('snapshot/model.onnx'));
      await saveModel(await loadModel(at('snapshot/model.onnx')), at('out.onnx'));
      await computes(at('out.onnx'));
    });
  });

  describe('saving', () => {
    it('writes one file for a model without external weights', async () => {
      await saveModel(attentionModel(), at('out.onnx'));
      assert.deepEqual(listing(), ['out.onnx']);
      await computes(at('out.onnx'));
    });

    it('takes the weights along, and leaves the Model as it was', async () => {
      const model = await loadModel(writeExternal());
      const before = model.encode();
      await saveModel(model, at('out.onnx'));
      assert.deepEqual(model.encode(), before);
      fs.rmSync(at('in'), { recursive: true });
      assert.deepEqual(listing(), ['out.onnx', 'out.onnx.data']);
      await computes(at('out.onnx'));
    });

    it('streams only the used weights, in small pieces, to aligned places', async () => {
      const b = new ModelBuilder();
      const sizes = { small: 3, unused: 2 ** 20, large: 3 * 2 ** 20 };
      for (const [name, size] of Object.entries(sizes)) {
        b.weight(name, { type: 'int32', dims: [size], data: new Int32Array(size).map((_, i) => i) });
      }
      const content = externalise(b.model, 'weights');
      b.model.proto.graph.initializer.splice(1, 1);
      const read = ({ offset, length }) => {
        assert.ok(length <= 2 ** 22);
        return content.subarray(offset, offset + length);
      };
      await saveModel(new Model(b.model.proto, { read }), at('out.onnx'));
      const saved = await loadModel(at('out.onnx'));
      const large = externalRange(externalTensors(saved.proto)[1]);
      assert.deepEqual(large, { location: 'out.onnx.data', offset: 2 ** 16, length: 4 * sizes.large });
      assert.ok(content.subarray(-large.length).equals(saved.externalData.read(large)));
    });

    it('reuses an identical data file and never replaces another', async () => {
      const [first, second] = [writeExternal(), writeExternal({ seed: 7, folder: 'other' })];
      await saveModel(await loadModel(first), at('out.onnx'));
      await saveModel(await loadModel(at('out.onnx')), at('out.onnx'));
      assert.deepEqual(listing(), ['in', 'other', 'out.onnx', 'out.onnx.data']);
      fs.renameSync(at('out.onnx'), at('kept.onnx'));
      await saveModel(await loadModel(second), at('out.onnx'));
      await computes(at('kept.onnx'));
      await computes(at('out.onnx'), 7);
    });

    it('refuses a destination that is a folder, in no folder, or the weights', async () => {
      const model = await loadModel(writeExternal());
      await refuses(saveModel(model, at('in')), /is a folder/);
      await refuses(saveModel(model, at('none/out.onnx')), /there is no folder/);
      await refuses(saveModel(model, at('in/weights')), /holds the model's weights/);
      await computes(at('in/model.onnx'));
    });

    it('leaves an earlier output, and nothing else, when the weights fail halfway', async () => {
      await saveModel(await loadModel(writeExternal()), at('out.onnx'));
      const model = await loadModel(writeExternal({ seed: 7 }));
      fs.truncateSync(at('in/weights'), 300);
      await refuses(saveModel(model, at('out.onnx')), /cannot write .*out\.onnx: weights file/);
      assert.deepEqual(listing(), ['in', 'out.onnx', 'out.onnx.data']);
      await computes(at('out.onnx'));
    });

    describe('over the input, in a process that', () => {
      function saveInChild(path, { prelude = '', limit = 'unlimited' }) {
        const script = `
          import { loadModel, saveModel } from './runtime/node/model-files.ts';
          const model = await loadModel(process.argv[1]);
          ${prelude}
          await saveModel(model, process.argv[1]);`;
        const node = [process.execPath, '--import', 'tsx', '--input-type=module', '-e', script, path];
        const env = { ...process.env, TSX_DISABLE_CACHE: '1' }; // The limit would cut cached files short.
        return spawnSync('sh', ['-c', `ulimit -f ${limit}; exec "$@"`, 'sh', ...node], { encoding: 'utf8', env });
      }

      it('runs out of space after the weights are written', async () => {
        const path = writeExternal();
        const prelude = `model.proto.producerName = 'x'.repeat(1e5);`;
        assert.match(saveInChild(path, { prelude, limit: '8' }).stderr, /cannot write .*larger than the system/);
        assert.deepEqual(listing('in'), ['model.onnx', 'weights']);
        await computes(path);
      });

      it('exits halfway', async () => {
        const path = writeExternal();
        assert.equal(saveInChild(path, { prelude: `model.externalData.read = () => process.exit(9);` }).status, 9);
        assert.deepEqual(listing('in'), ['model.onnx', 'weights']);
      });

      it('is killed halfway', async () => {
        const path = writeExternal();
        const prelude = `model.externalData.read = () => process.kill(process.pid, 'SIGKILL');`;
        assert.equal(saveInChild(path, { prelude }).signal, 'SIGKILL');
        await computes(path);
      });
    });
  });
});
