// npm run test:install. Installs the package as a user would, from the working tree's tarball and from the last commit.
import assert from 'node:assert/strict';
import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { FlashAttn, operators } from '../../index.js';
import { assertFirstCasesConform } from '../ops/harness.js';
import { describeInBrowser, inProject, openPage, serveApp } from '../web/browser.js';
import { attentionOnly } from '../web/models.js';
import { emptyProject, runIn, scratch } from './project.js';
import { startWorker } from './worker.js';

const remedy = /Run "npx attnpack build"/;
const rewriting = ['rewrite', 'model.onnx', '-o', 'fast.onnx'];
const verifying = ['verify', 'model.onnx', 'fast.onnx'];
const backendsOf = ({ backends }) => backends.map(({ backend }) => backend);

async function withWorker({ folder }, work) {
  const worker = startWorker(folder);
  await work(worker).finally(worker.stop);
}

function describeComplete(title, name, packages) {
  describe(title, () => {
    let project;
    before(() => {
      project = emptyProject(name);
      project.install([...packages(), 'onnxruntime-web', '@types/node@20']);
    });

    it('has built the kernels', function () {
      const { versions, library, instructionSet, backends } = project.json(['doctor']);
      this.test.title += ` (${instructionSet}, with onnxruntime-node ${versions['onnxruntime-node']})`;
      assert.deepEqual([...backends.portable.problems, ...backends.cpu.problems, ...backends.webgpu.problems], []);
      assert.ok(library.startsWith(join(project.folder, 'node_modules', 'attnpack')), library);
    });

    it('has a command that rewrites and verifies', () => {
      project.attnpack(rewriting);
      assert.deepEqual(backendsOf(project.json(verifying)), ['kernels', 'portable']);
    });

    it('runs every operator, on the kernels and on its body', () =>
      withWorker(project, async ({ kernels, portable }) => {
        for (const operator of operators) {
          for (const backend of [kernels, portable]) await assertFirstCasesConform(backend, operator, 2);
        }
      }));

    it('has every entry point, with types', () => {
      cpSync(inProject('test/install/app/types.mts'), join(project.folder, 'types.mts'));
      const tsc = inProject('node_modules/typescript/bin/tsc');
      runIn(project.folder, [process.execPath, tsc, '--strict', '--module', 'nodenext', 'types.mts']);
      runIn(project.folder, [process.execPath, 'types.mjs']);
    });

    describeInBrowser('in a browser', () =>
      it('runs a kernel', async () => {
        cpSync(inProject('test/web/apps/minimal'), project.folder, { recursive: true });
        mkdirSync(join(project.folder, 'public'));
        writeFileSync(join(project.folder, 'public', 'fast.onnx'), attentionOnly().encode());
        const page = await openPage(await serveApp(project.folder));
        const shown = await Promise.race([
          page.locator('output:not(:empty)').textContent(),
          page.waitForEvent('pageerror'),
        ]);
        await page.finish();
        assert.equal(JSON.parse(shown).report.kernels.length, 1);
      }),
    );
  });
}

describe('the package', function () {
  this.timeout(900_000);
  let tarball, packed;
  before(() => {
    const [{ filename, files }] = JSON.parse(
      runIn(inProject(''), ['npm', 'pack', '--json', '--foreground-scripts=false', '--pack-destination', scratch])
        .stdout,
    );
    [tarball, packed] = [join(scratch, filename), files.map(({ path }) => path)];
  });

  it('holds what the CUDA build, the demo model and the licences need, and no leftovers', () => {
    const cuda = runIn(inProject(''), ['git', 'ls-files', 'ops/cuda', ':!ops/cuda/emulator', 'scripts/cuda/*.sh']);
    const demo = ['NOTICE.md', 'config.json', 'excerpt.npz', 'weights.safetensors'].map(
      (name) => `models/demo/${name}`,
    );
    const needed = [...cuda.stdout.trim().split('\n'), ...demo, 'LICENSE', 'docs/install.md'];
    const lacking = needed.filter((path) => !packed.includes(path));
    const leftovers = packed.filter((path) => /^(test|build)\/|(?<!\.d)\.ts$|tsbuildinfo/.test(path));
    assert.deepEqual({ lacking, leftovers }, { lacking: [], leftovers: [] });
  });

  it('installs without a compiler and without ORT, rewrites, and says what is missing', () => {
    const project = emptyProject('bare');
    const variables = { CXX: join(scratch, 'no-compiler') };
    const { stderr } = project.install([tarball, '--foreground-scripts'], { variables });
    assert.match(stderr, /no kernels yet.*needs a C\+\+ compiler/);
    assert.ok(project.json(rewriting).sites.length > 1);
    const { library, backends } = project.json(['doctor'], { variables });
    assert.equal(library, null);
    assert.match(backends.cpu.problems.join('\n'), /npm install onnxruntime-node.*\n.*needs a C\+\+ compiler/);
    assert.match(project.attnpack(['build'], { variables, status: 1 }).stderr, /needs a C\+\+ compiler.*cmake/);
  });

  describe('with install scripts disabled', () => {
    let project;
    before(() => {
      project = emptyProject('scriptless');
      project.install([tarball, 'onnxruntime-node', '--ignore-scripts']);
      assert.ok(!existsSync(join(project.folder, 'node_modules/attnpack/build')));
    });

    it('rewrites, runs the portable bodies, and never falls back in silence', async () => {
      project.attnpack(rewriting);
      const result = project.json(verifying);
      assert.deepEqual(backendsOf(result), ['portable']);
      assert.match(result.notes.join(), remedy);
      assert.match(project.attnpack(['doctor']).stdout, remedy);
      await withWorker(project, ({ kernels }) =>
        assert.rejects(assertFirstCasesConform(kernels, FlashAttn, 1), remedy),
      );
    });

    it('gets the kernels from `attnpack build`', () => {
      project.attnpack(['build']);
      assert.deepEqual(backendsOf(project.json(verifying)), ['kernels', 'portable']);
    });
  });

  describeComplete('from a tarball, with the newest ORT', 'tarball', () => [tarball, 'onnxruntime-node@latest']);
  describeComplete('from a git URL, with the oldest ORT', 'git', () => [
    `git+${pathToFileURL(inProject('.git'))}`,
    'onnxruntime-node@1.21.0',
    '--prefer-offline',
  ]);
});
