import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { scratchFolder } from '../support/files.js';
import { asJson, samples, twoSiteModel } from '../tune/models.js';
import { fails, start, succeeds } from './support.js';

describe('tuning and fitting on the command line', () => {
  const { at, write } = scratchFolder();
  const model = () => write('model.onnx', twoSiteModel().encode());
  const data = () => write('samples.json', asJson(samples(2, { tokens: 256 })));
  const tune = (...more) => ['tune', model(), '-o', at('fast.onnx'), '--data', data(), '--max-error', '0.01', ...more];

  it('writes a model that verifies, a report, and a plan that makes the same bytes', async () => {
    const out = await succeeds(tune('--target', 'cuda', '--report', at('report.html')));
    for (const line of [/approximate attention/, /1 held-out sample/, /counted work/, /no guarantee/])
      assert.match(out, line);
    assert.match(readFileSync(at('report.html'), 'utf8'), /model\.onnx/);
    await succeeds(['verify', model(), at('fast.onnx'), '--data', data(), '--max-error', '0.01']);

    const follow = (path) => ['rewrite', path, '-o', at('again.onnx'), '--plan', at('fast.plan.json')];
    assert.equal((await succeeds([...follow(model()), '--json'])).exact, false);
    assert.ok(readFileSync(at('again.onnx')).equals(readFileSync(at('fast.onnx'))));
    await fails(follow(write('other.onnx', twoSiteModel({ weight: 2 }).encode())), 1, /made for a different model/);
    await fails([...follow(model()), '--op', 'GroupSoftmax'], 2, /cannot be used with/);
  });

  it('says so when nothing gains', async () => {
    assert.match(await succeeds(tune('--max-error', '0')), /the output is the original model/);
  });

  it('checks its arguments before it starts', async () => {
    await fails(tune('--metric', 'bleu'), 2, /relative, cosine, kl, top1/);
    await fails(tune('--ops', 'GroupSoftmax,Quick'), 2, /unknown operator "Quick"/);
    await fails(tune('--report', at('no', 'report.html')), 1, /no folder/);
    await fails(tune('--report', model()), 2, /a file of their own/);
  });

  it('keeps the best confirmed plan on Ctrl-C', async () => {
    const child = start(tune('--json', '--progress'));
    child.stderr.once('data', () => child.kill('SIGINT'));
    const [out, [code]] = await Promise.all([child.stdout.toArray(), once(child, 'close')]);
    assert.deepEqual([code, JSON.parse(Buffer.concat(out)).stoppedBy], [0, 'interrupt']);
    assert.ok(existsSync(at('fast.onnx')) && existsSync(at('fast.plan.json')));
  });

  it('fits a codebook with --data, and asks for it without', async () => {
    const vq = ['rewrite', model(), '-o', at('vq.onnx'), '--op', 'VQAttn', '--set', 'codes=8', '--sites', '0'];
    await fails(vq, 2, /codebook.*--data/);
    await succeeds([...vq, '--data', data()]);
    await succeeds(['verify', model(), at('vq.onnx'), '--data', data(), '--max-error', '0.01']);
  });
});
