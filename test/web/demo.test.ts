import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { inspect, Model, operators } from '../../index.js';
import { describeInBrowser, inProject, openPage } from './browser.js';
import { decoder, externalise } from './models.js';

describeInBrowser('the demo page', () => {
  let server, url, page;
  before(async () => {
    server = spawn(process.execPath, ['--import=tsx', inProject('scripts/web-demo/serve.ts')], {
      env: { ...process.env, PORT: '0' },
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const [announcement] = await Promise.race([once(server.stdout, 'data'), once(server, 'exit')]);
    [url] = /http:\/\/127\.0\.0\.1:\d+\//.exec(announcement);
  });
  after(() => server?.kill());
  beforeEach(async () => {
    page = await openPage(url);
    await page.locator('#adapter', { hasText: 'WebGPU' }).waitFor();
  });
  afterEach(() => page.finish());

  /** The text of a section's result or error, once there is one. */
  const outcome = (section) => page.locator(`${section} .result:not(:empty), ${section} .error`).innerText();

  async function submit(section, fields = {}) {
    for (const [name, value] of Object.entries(fields)) await page.fill(`${section} [name="${name}"]`, `${value}`);
    await page.click(`${section} form button`);
    return outcome(section);
  }

  async function downloaded(section) {
    const [file] = await Promise.all([page.waitForEvent('download'), page.click(`${section} a[download]`)]);
    return readFileSync(await file.path());
  }

  const shownError = async () => Number(await page.locator('#compare tbody tr:last-child td:last-child').innerText());

  it('rewrites an example with chosen sites and settings, runs both versions and gives the file', async () => {
    await page.click('text=Small encoder');
    assert.match(await outcome('#model'), /2 attention sites/);
    for (const { name, fitted } of operators.filter(({ needsTraining }) => !needsTraining)) {
      const card = await page.locator(`#operators label:has([value=${name}])`).innerText();
      assert.equal(/fitted to samples/.test(card), !!fitted, card);
    }
    await page.click('#operators strong:text-is("GroupSoftmax")');
    assert.match(await submit('#rewrite', { 'set.groups': 0 }), /groups must be an integer, 1 to/);
    await page.uncheck('[aria-label="Rewrite site 0"]');
    assert.match(await submit('#rewrite', { 'set.groups': 4 }), /Rewrote 1 site to GroupSoftmax/);

    const { sites } = inspect(Model.decode(await downloaded('#rewrite')));
    assert.deepEqual(
      sites.map(({ spelling }) => spelling.replace(/.*\./, '')),
      ['unfused', 'GroupSoftmax'],
    );
    assert.match(await submit('#compare', { tokens: 24, runs: 1 }), /1 node ran on attnpack's kernels/);
    const error = await shownError();
    assert.ok(error > 1e-4 && error < 1, `${error}`);
  });

  it('finds the sites of PP-OCRv4', async () => {
    await page.click('button:has-text("PP-OCRv4")');
    assert.match(await outcome('#model'), /2 attention sites/);
    assert.match(await submit('#rewrite'), /Rewrote 2 sites to FlashAttn/);
  });

  it('takes a dropped model with its data file, and shows its names as text', async () => {
    const [model, markup] = [decoder(), '<b>bold</b>'];
    for (const [at, node] of model.graph.nodes.entries()) node.name = `${markup}${at}`;
    const data = externalise(model, 'weights.bin');
    const files = { 'tiny.onnx': new Uint8Array(model.encode()), 'weights.bin': data };

    await page.setInputFiles('#files', { name: 'page.onnx', mimeType: 'text/html', buffer: Buffer.from('<html>') });
    assert.match(await outcome('#model'), /an HTML page, not a model/);
    await page.setInputFiles('#files', { name: 'a.onnx', mimeType: 'a/b', buffer: Buffer.from(files['tiny.onnx']) });
    assert.match(await outcome('#model'), /keeps its weights in "weights.bin"/);

    const dataTransfer = await page.evaluateHandle((all) => {
      const transfer = new globalThis.DataTransfer();
      for (const [name, bytes] of Object.entries(all)) transfer.items.add(new File([bytes], name));
      return transfer;
    }, files);
    await page.dispatchEvent('#drop', 'drop', { dataTransfer });
    assert.ok((await outcome('#model')).includes(markup));
    assert.equal(await page.locator('#model b').count(), 0);
    assert.match(await submit('#rewrite'), /Rewrote 2 sites[^]*still in "weights.bin"/);
    assert.match(await submit('#compare', { tokens: 6, runs: 1 }), /2 nodes ran on attnpack's kernels/);
    assert.ok((await shownError()) < 1e-4);
  });

  it('runs the benchmark, and offers figures that say what they were measured on', async () => {
    assert.equal(await page.inputValue('#benchmark [name=tokens]'), '2048');
    const shown = await submit('#benchmark', { tokens: 96, heads: 2, channels: 16, runs: 1 });
    assert.match(shown, /MultiHeadAttention/);
    const { adapter, tokens, results } = JSON.parse(await downloaded('#benchmark'));
    assert.equal(/software adapter/.test(shown), adapter.software);
    if (/swiftshader/i.test(adapter.name)) assert.ok(adapter.software);
    assert.equal(tokens, 96);
    assert.deepEqual(
      results.map(({ name, median }) => [name, median > 0]),
      ['MultiHeadAttention', 'FlashAttn', 'GroupSoftmax'].map((name) => [name, true]),
    );
    assert.ok(results[1].error < 1e-5);
  });
});
