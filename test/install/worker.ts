import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { mapValues } from '../../common/records.js';
import { withoutBodies } from '../support/backends.js';
import { fromOrt, toOrt } from '../support/run.js';

const plain = ({ type, data, dims }) => ({ type, data, dims });

/** Backends for the conformance harness that run in another installation, and on another `node` command if given. */
export function startWorker(folder, [command, ...args] = [process.execPath]) {
  copyFileSync(new URL('app/worker.mjs', import.meta.url), join(folder, 'worker.mjs'));
  const stdio = ['ignore', 'inherit', 'inherit', 'ipc'];
  const child = spawn(command, [...args, 'worker.mjs'], { cwd: folder, stdio, serialization: 'advanced' });
  const ended = once(child, 'exit').then(([code, signal]) => [{ failure: `the worker ended with ${signal ?? code}` }]);

  async function run(provider, model, feeds) {
    child.send({ provider, model: model.encode(), feeds: mapValues(feeds, (x) => plain(toOrt(x))) }, () => {});
    const [{ outputs, failure }] = await Promise.race([once(child, 'message'), ended]);
    if (failure) throw new Error(failure);
    return mapValues(outputs, fromOrt);
  }
  return {
    portable: { run: (model, feeds) => run('cpu', model, feeds) },
    kernels: { run: (model, feeds) => run('attnpack', withoutBodies(model), feeds) },
    stop: () => child.kill(),
  };
}
