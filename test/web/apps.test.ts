// Applications that install attnpack, and so use what `npm run build` has put in dist/.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { gzipSync } from 'node:zlib';
import { build } from 'vite';
import { rewrite } from '../../index.js';
import { withoutBodies } from '../support/backends.js';
import { assertClose } from '../support/run.js';
import { describeInBrowser, inProject, installApp, openPage, serveApp } from './browser.js';
import { attentionOnly, decoder, decoderSizes } from './models.js';

const ourOrt = 'node_modules/onnxruntime-web';
const transformers = 'node_modules/@huggingface/transformers';

function publish(root, files) {
  for (const [name, content] of Object.entries(files)) {
    const path = join(root, 'public', name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content instanceof Uint8Array ? content : JSON.stringify(content));
  }
  return root;
}

async function outputOf(root) {
  const page = await openPage(await serveApp(root));
  const failed = page.waitForEvent('pageerror');
  const outcome = await Promise.race([page.locator('output:not(:empty)').textContent(), failed]);
  await page.finish();
  return JSON.parse(outcome);
}

/** The rewritten model has no bodies, so only kernels can run it. */
function transformersApp(ort) {
  const { layers, heads, channels, words } = decoderSizes;
  const vocab = Object.fromEntries(Array.from({ length: words }, (_, id) => [`w${id}`, id]));
  return publish(installApp('transformers', { '@huggingface/transformers': transformers, 'onnxruntime-web': ort }), {
    'tiny/onnx/model.onnx': withoutBodies(rewrite(decoder()).model).encode(),
    'tiny/onnx/original.onnx': decoder().encode(),
    'tiny/config.json': {
      model_type: 'llama',
      num_hidden_layers: layers,
      num_attention_heads: heads,
      num_key_value_heads: heads,
      hidden_size: heads * channels,
    },
    'tiny/generation_config.json': {},
    'tiny/tokenizer_config.json': { tokenizer_class: 'PreTrainedTokenizer', pad_token: 'w0' },
    'tiny/tokenizer.json': {
      added_tokens: [],
      normalizer: null,
      pre_tokenizer: { type: 'WhitespaceSplit' },
      post_processor: null,
      decoder: { type: 'WordPiece', prefix: '##' },
      model: { type: 'WordPiece', unk_token: 'w0', continuing_subword_prefix: '##', vocab },
    },
  });
}

let inNode;

/** In a process of its own, since transformers.js brings another version of ORT. */
async function generateInNode() {
  inNode ??= promisify(execFile)(process.execPath, ['node.mjs'], { cwd: transformersApp(ourOrt) });
  return JSON.parse((await inNode).stdout);
}

describe('applications', () => {
  it('attnpack/web adds under 100 KB of our own code, gzipped', async function () {
    const root = installApp('minimal', {});
    const sizeWithout = async (...external) => {
      const { output } = await build({
        root,
        logLevel: 'error',
        build: { write: false, rolldownOptions: { external } },
      });
      const code = output.map((chunk) => chunk.code ?? '').join('');
      assert.match(code, /@compute/);
      return gzipSync(code).length / 1000;
    };
    const [own, whole] = [await sizeWithout(/^onnx/, /^protobufjs/), await sizeWithout(/^onnxruntime/)];
    this.test.title += ` (${own} KB, and ${whole} KB with the libraries that read ONNX)`;
    assert.ok(own < 100, `${own} KB`);
  });

  it('a transformers.js pipeline writes the same text in Node', async () => {
    const { text, original } = await generateInNode();
    assert.equal(text, original);
    assert.ok(new Set(text.split(' ').slice(3)).size > 3, text);
  });
});

describeInBrowser('applications in the browser', () => {
  it('a Vite application that imports attnpack/web builds and runs', async () => {
    const root = installApp('minimal', { 'onnxruntime-web': ourOrt });
    const { data, report } = await outputOf(publish(root, { 'fast.onnx': attentionOnly().encode() }));
    const own = 1 / (1 + Math.exp(-Math.SQRT1_2));
    assertClose({ dims: [], data }, { dims: [], data: [own, 1 - own, 1 - own, own] }, 1e-5);
    assert.equal(report.kernels.length, 1);
  });

  for (const [title, ort] of Object.entries({ 'the ORT that it pins': `${transformers}/${ourOrt}`, ours: ourOrt })) {
    it(`a transformers.js pipeline writes the same text, on ${title}`, async () => {
      const { text, report, version } = await outputOf(transformersApp(ort));
      assert.equal(text, (await generateInNode()).original);
      assert.equal(report.kernels.length, decoderSizes.layers);
      assert.equal(version, JSON.parse(readFileSync(inProject(`${ort}/package.json`), 'utf8')).version);
    });
  }
});
