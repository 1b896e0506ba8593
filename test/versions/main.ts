// `npm run test:versions`: runs rewritten and stored models on each version of ONNX Runtime that users are likely to have.
import '../support/environment.js';
import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { libraryPath } from '../../runtime/node/index.js';
import { python } from '../support/checker.js';
import { installFromNpm, installFromPyPi, newestVersion } from './install.js';
import { writeJobs } from './jobs.js';

/** Those of transformers.js 3.8, and of 4.0 to 4.2. */
const nodeVersions = ['1.21.0', '1.24.3', newestVersion('onnxruntime-node')];
/** That of transformers.js 3.8. */
const webVersion = '1.22.0-dev.20250409-89f8206ba4';
const pythonVersion = '1.21.0';

const folder = mkdtempSync(join(tmpdir(), 'attnpack-versions-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
const jobs = await writeJobs(folder);

/** Each runtime needs a process of its own. Its output is printed in one piece. */
function run(title, command, args, env) {
  const child = spawn(command, args, { env: { ...process.env, ATTNPACK_JOBS: jobs, ...env } });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
  return new Promise((resolve) =>
    child.on('close', (status) => {
      console.log(`${title}: ${status === 0 ? 'passed' : 'FAILED'}\n${output.replace(/^\n+/gm, '')}`);
      if (status !== 0) process.exitCode = 1;
      resolve();
    }),
  );
}

const mocha = (file) => [createRequire(import.meta.url).resolve('mocha/bin/mocha.js'), '--reporter=dot', file];

const checks = nodeVersions.map((version) => {
  const env = { ATTNPACK_ORT: installFromNpm('onnxruntime-node', version), ATTNPACK_ORT_VERSION: version };
  const args = [...mocha('test/versions/node.check.ts'), '--require=test/versions/redirect.ts'];
  return () => run(`onnxruntime-node ${version}`, process.execPath, args, env);
});

checks.push(() => run('Other tools', process.execPath, mocha('test/versions/tools.check.ts')));

const web = { ATTNPACK_ORT: installFromNpm('onnxruntime-web', webVersion), ATTNPACK_ORT_VERSION: webVersion };
checks.push(() => run(`onnxruntime-web ${webVersion}`, process.execPath, mocha('test/versions/web.check.ts'), web));

if (python) {
  const env = { PYTHONPATH: installFromPyPi(python, 'onnxruntime', pythonVersion) };
  const args = ['test/versions/check.py', pythonVersion, libraryPath];
  checks.push(() => run(`Python's onnxruntime ${pythonVersion}`, python, args, env));
} else {
  console.log("Python's onnxruntime was SKIPPED: set ATTNPACK_PYTHON to a Python with pip and numpy.");
}

async function work() {
  while (checks.length) await checks.shift()();
}
await Promise.all([work(), work()]);
