import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as ort from 'onnxruntime-node';
import { register } from '../../runtime/node/index.js';
import { ours } from './models.js';

/** Gives the tests of a suite sessions and a folder, and clears them away after each. */
export function useSessions() {
  const sessions = [];
  let folder;
  before(() => register(ort));
  beforeEach(() => (folder = mkdtempSync(join(tmpdir(), 'attnpack-'))));
  afterEach(async () => {
    for (const session of sessions.splice(0)) await session.release();
    rmSync(folder, { recursive: true });
  });

  async function openStock(model, options = {}) {
    sessions.push(await ort.InferenceSession.create(model, options));
    return sessions.at(-1);
  }
  const open = (model, options = {}) => openStock(model, { ...ours, ...options });
  return {
    open,
    openStock,
    openBoth: async (model, options = {}) => [await open(model, options), await openStock(model, options)],
    inFolder: (name = '') => join(folder, name),
  };
}
