// The CUDA kernels as a backend of the conformance harness: on a GPU, or emulated if scripts/cuda/test.ts says so.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import * as ort from 'onnxruntime-node';
import { loadAddon } from '../../runtime/node/addon.js';
import { loadSession } from '../../runtime/node/load.js';
import { parseSessionOptions } from '../../runtime/node/options.js';
import { withoutBodies } from '../support/backends.js';
import { run, runEach } from '../support/run.js';

/** The emulator's build folder. Undefined on a GPU. */
export const emulatorFolder = process.env.ATTNPACK_EMULATOR;
export const isSanitized = !!process.env.ASAN_OPTIONS;

ort.registerBackend(
  'library',
  {
    init: async () => {},
    createInferenceSessionHandler: (model, { customOpLibrary, ...options }) =>
      loadSession(loadAddon(), model, { ...parseSessionOptions(options), customOpLibrary }, ort.env.versions.node),
  },
  -1,
);

/** Session options for a CPU session that has the operators of this library in place of the CPU kernels. */
export const withLibrary = (customOpLibrary) => ({ executionProviders: ['library'], customOpLibrary });

const gpu = {
  name: 'the CUDA kernels on a GPU',
  run: (model, feeds) =>
    run(withoutBodies(model), feeds, { executionProviders: [{ name: 'attnpack', device: 'cuda' }] }),
};

/** A number that depends on the call alone, so that `-g` does not change what a case is run on. */
const fingerprint = (feeds) =>
  Object.values(feeds)
    .flatMap(({ dims }) => dims)
    .reduce((hash, size) => (hash * 31 + size) % 1009, 7);

/**
 * Runs each call in two orders of threads, which must agree to the bit. Unless `sm` is given, the architecture varies
 * from call to call.
 */
export function emulated({ sm, library = join(emulatorFolder, 'libattnpack_cuda.so') } = {}) {
  return {
    name: `the CUDA kernels under emulation${sm ? ` of sm_${sm}` : ''}`,
    async run(model, feeds) {
      const pick = (...choices) => choices[fingerprint(feeds) % choices.length];
      process.env.ATTNPACK_EMULATOR_SM = sm ?? pick(75, 80, 89, 90, 120);
      const orders = ['forward', pick('reverse', 'reverse', 'shuffled')];
      function* inEachOrder() {
        for (const order of orders) {
          process.env.ATTNPACK_EMULATOR_ORDER = order;
          yield feeds;
        }
      }
      const [first, second] = await runEach(withoutBodies(model), inEachOrder(), withLibrary(library));
      for (const [name, { data }] of Object.entries(first)) {
        const same = data.every((x, at) => Object.is(x, second[name].data[at]));
        assert.ok(same, `${name} depends on the order of threads (${orders.join(', ')})`);
      }
      return first;
    },
  };
}

export const cuda = emulatorFolder ? emulated() : gpu;
