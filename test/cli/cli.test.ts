import assert from 'node:assert/strict';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { resolve } from 'node:path';
import { text } from 'node:stream/consumers';
import { ModelBuilder } from '../../builder/builder.js';
import { Model } from '../../builder/model.js';
import { parseError, parseSetting, parseSites } from '../../cli/arguments.js';
import { operators } from '../../ops/index.js';
import { rewrite } from '../../rewriter/index.js';
import { scratchFolder } from '../support/files.js';
import { attentionModel, externalise, lfsPointer } from '../tune/support.js';
import { fails, start, succeeds } from './support.js';

describe('the command line', () => {
  const { at, write } = scratchFolder();
  const causal = 'test/fixtures/exports/causal-ts14-sdpa.onnx';
  const original = () => write('model.onnx', attentionModel({ layers: 3 }).encode());
  const rewritten = () => write('fast.onnx', rewrite(attentionModel({ layers: 3 })).model.encode());

  it('parses its option values', () => {
    assert.deepEqual(parseSites('0, 2-4,3', [7]), [7, 0, 2, 3, 4]);
    for (const bad of ['', '1,', '4-2', '-1', '1.5', '0-99999999999']) assert.throws(() => parseSites(bad));
    assert.deepEqual(parseSetting('b=2', { a: '1' }), { a: '1', b: '2' });
    assert.throws(() => parseSetting('groups'));
    for (const bad of ['', '-1', '1%', 'Infinity']) assert.throws(() => parseError(bad));
  });

  it('describes the operators', async () => {
    const all = await succeeds(['ops', '--json']);
    assert.deepEqual(
      all.map((op) => op.name),
      operators.map((op) => op.name),
    );
    assert.equal(all[0].attributes.mask_value.default, '-Infinity');
    assert.match(await succeeds(['ops', 'groupsoftmax']), /--set:.*groups +64 +1 to 4096.*cannot be set:.*scale/s);
    assert.match(await succeeds(['rewrite', '--help']), /GroupSoftmax +approximate.*groups=64/);
  });

  it('inspects, collapsing equal sites and stripping control characters', async () => {
    const model = attentionModel({ layers: 3 });
    model.graph.nodes.find((node) => node.opType === 'Softmax').name = 'a\x1b[2J\n\u202eb';
    const path = write('model.onnx', model.encode());
    assert.match(await succeeds(['inspect', path]), /3 attention sites.*\n0-2 +unfused +float32 +2 +8 .* a\[2Jb\n$/s);
    const { sites, skipped } = await succeeds(['inspect', path, '--json']);
    assert.deepEqual([sites.length, sites[0].node, skipped], [3, 'a\x1b[2J\n\u202eb', []]);
  });

  it("keeps a name's line breaks and escapes out of errors and reports", async () => {
    const name = 'x\nPassed\r\x1b[2J\u2028';
    const named = (type) => {
      const b = new ModelBuilder();
      const x = b.input(name, type, [2]);
      b.output(`${name}y`, x.add(x));
      return write(`${type}.onnx`, b.finish().encode());
    };
    const oneLine = /^attnpack: [ -~]*"x Passed\[2J: float32"[ -~]*\n$/;
    await fails(['verify', named('float32'), named('float64')], 1, oneLine);
    const report = await succeeds(['verify', named('float32'), named('float32'), '--metric', 'cosine']);
    assert.match(report, /^[ -~\n]*$/);
    assert.match(report, /Error \(cosine\).*xPassed\[2Jy.*differs from itself/s);
  });

  it('rewrites a model with external weights into another folder, then verifies and times it', async () => {
    const model = attentionModel();
    write('in/weights', externalise(model, 'weights'));
    const [path, output] = [write('in/model.onnx', model.encode()), at('fast.onnx')];
    assert.match(await succeeds(['rewrite', path, '-o', output]), /^Replaced 2 sites \(0-1\) with FlashAttn.*\n$/);

    const check = await succeeds(['verify', path, output, '--json']);
    assert.deepEqual(
      check.backends.map(({ backend }) => backend),
      ['kernels', 'portable'],
    );
    assert.deepEqual([check.passed, check.maxError, check.generated], [true, 1e-4, true]);
    const times = await succeeds(['bench', path, output, '--runs', '1', '--threads', '1']);
    assert.match(times, /model\.onnx +stock ORT .* 1\.00×\n.*fast\.onnx +attnpack kernels.*1 thread.*generated/s);
  });

  it('warns of an approximate operator, which verify then fails or passes by --max-error', async () => {
    const paths = [original(), at('fast.onnx')];
    const options = ['--op', 'GroupSoftmax', '--set', 'groups=2', '--sites', '0,2'];
    const said = await succeeds(['rewrite', paths[0], '-o', paths[1], ...options]);
    assert.match(said, /2 sites \(0,2\).*answers change.*attnpack verify/s);
    const { passed, error, backends } = await fails(['verify', ...paths, '--json'], 1, /above the limit of 1e-4/);
    assert.deepEqual([passed, error], [false, Math.max(...backends.map((result) => result.error))]);
    assert.match(await succeeds(['verify', ...paths, '--max-error', `${2 * error}`]), /Passed: .*as given/);
  });

  it('says that it raised the opset', async () => {
    const model = attentionModel();
    model.proto.opsetImport[0].version = 9;
    for (const node of model.graph.nodes) if (node.opType === 'Softmax') node.attribute[0].i = 3;
    const args = ['rewrite', write('old.onnx', model.encode()), '-o', at('out.onnx')];
    assert.match(await succeeds(args), /opset was raised from 9 to 15/);
  });

  it('writes nothing if there is no site, or a wanted one is refused', async () => {
    const output = ['-o', at('out.onnx'), '--op', 'GroupSoftmax'];
    await fails(['rewrite', write('none.onnx', Model.create().encode()), ...output], 1, /no attention found/);
    const { skipped } = await fails(['rewrite', causal, ...output, '--json'], 1, /no site can be rewritten.*causal/);
    assert.match(skipped[0].reason, /causal/);
    await fails(['rewrite', causal, ...output, '--sites', '0'], 1, /--sites names 0.*causal/);
    assert.deepEqual(fs.readdirSync(at()), ['none.onnx']);
  });

  it('exits 2 on wrong usage', async () => {
    const command = ['rewrite', original(), '-o', at('out.onnx')];
    await fails(['inspct'], 2, /Did you mean inspect/);
    assert.match((await fails(['rewrite', original(), '--json'], 2, /--output/)).error, /--output/);
    await fails([...command, '--op', 'Fast'], 2, /unknown operator "Fast"; choose from/);
    await fails([...command, '--set', 'size=2'], 2, /no attribute "size"/);
    await fails([...command, '--set', 'scale=2'], 2, /cannot be set/);
    await fails([...command, '--sites', '3'], 2, /no site 3/);
  });

  it('exits 1 on an unusable file, with no noise from ORT', async () => {
    await fails(['inspect', write('lfs.onnx', lfsPointer)], 1, /lfs\.onnx: .*git lfs pull/);
    const unknown = attentionModel();
    unknown.graph.nodes[0].opType = 'Unheard';
    await fails(['bench', write('odd.onnx', unknown.encode())], 1, /odd\.onnx does not load.*Unheard/);
    const data = write('s.json', '{"input_ids": [1, 2, 3], "attention_mask": [1, 1]}');
    const bert = 'test/fixtures/exports/bertv4-ts11-eager.onnx';
    await fails(['verify', bert, bert, '--data', data], 1, /does not run on .*s\.json: Add node/);
  });

  it('ends quietly when its reader has gone', async () => {
    const child = start(['ops']);
    child.stdout.destroy();
    const [err, [code]] = await Promise.all([text(child.stderr), once(child, 'close')]);
    assert.deepEqual([err, code], ['', 0]);
  });

  it('works as far as it can without onnxruntime-node, and without the native build', async () => {
    const copy = at('package');
    const layers = ['common', 'builder', 'formats', 'ops', 'rewriter', 'runtime', 'measure', 'tune', 'cli'];
    for (const part of ['package.json', 'tsconfig.json', ...layers]) {
      fs.cpSync(part, `${copy}/${part}`, { recursive: true });
    }
    fs.mkdirSync(`${copy}/node_modules`);
    const install = (name) => fs.symlinkSync(resolve('node_modules', name), `${copy}/node_modules/${name}`);
    ['tsx', ...Object.keys(JSON.parse(fs.readFileSync('package.json', 'utf8')).dependencies)].forEach(install);

    const paths = [original(), rewritten()];
    await succeeds(['rewrite', paths[0], '-o', at('out.onnx')], copy);
    await fails(['verify', ...paths], 1, /not installed; run `npm install onnxruntime-node`/, copy);
    install('onnxruntime-node');
    assert.match(await succeeds(['verify', ...paths], copy), /\nportable bodies.*kernels did NOT run.*not built/s);
    const { models, notes } = await succeeds(['bench', ...paths, '--runs', '1', '--json'], copy);
    assert.deepEqual(
      models.map(({ backend }) => backend),
      ['stock', 'portable'],
    );
    assert.match(notes[0], /kernels did NOT run/);
  });
});
