import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inProject, temporaryFolder } from '../web/browser.js';

export const scratch = realpathSync(temporaryFolder());

// As in a user's shell, without what `npm run` adds.
const env = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('npm_'))),
  ONNXRUNTIME_NODE_INSTALL: 'skip',
  ONNXRUNTIME_NODE_INSTALL_CUDA: 'skip', // Its name in 1.21
};

/** Runs a command in a folder, and gives its output. */
export function runIn(cwd, [command, ...args], { status = 0, variables = {} } = {}) {
  const all = { ...env, ...variables };
  const result = spawnSync(command, args, { cwd, env: all, encoding: 'utf8', maxBuffer: Infinity });
  assert.equal(result.status, status, result.error?.message ?? result.stdout + result.stderr);
  return result;
}

/** A user's project, with nothing in it but a model. Its sites differ, so that FlashAttn needs two bodies. */
export function emptyProject(name) {
  const folder = join(scratch, `${name} project`);
  mkdirSync(folder);
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  copyFileSync(inProject('test/fixtures/exports/bartdecoderv4-ts14-eager.onnx'), join(folder, 'model.onnx'));
  // With ccache, the projects then share even the addon, whose headers lie beside the package.
  const run = (command, { variables, status } = {}) =>
    runIn(folder, command, { status, variables: { CCACHE_BASEDIR: folder, ...variables } });
  const attnpack = (args, options) => run(['npx', '--no', '--', 'attnpack', ...args], options);
  return {
    folder,
    install: (args, options) => run(['npm', 'install', '--no-audit', '--no-fund', ...args], options),
    attnpack,
    json: (args, options) => JSON.parse(attnpack([...args, '--json'], options).stdout),
  };
}
