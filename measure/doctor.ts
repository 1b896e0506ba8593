// What an installation can run, and what it lacks for the rest.
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { ModelBuilder } from '../builder/builder.js';
import { callOperator } from '../ops/core/call.js';
import { FlashAttn } from '../ops/methods/flash-attn/index.js';
import { cudaLibraryPath, libraryPath, loadAddon } from '../runtime/node/addon.js';
import { missingTools } from '../runtime/node/build.js';
import { cudaProblems } from '../runtime/node/cuda.js';
import { parseSessionOptions } from '../runtime/node/options.js';
import { whyTooOld } from '../runtime/versions.js';
import { type Backend, Runtime } from './runner.js';

/** Null stands for what is not installed, built or in use. Each problem names its remedy. */
export interface Diagnosis {
  versions: Record<string, string | null>;
  platform: string;
  instructionSet: string | null;
  library: string | null;
  cudaLibrary: string | null;
  backends: Record<'portable' | 'cpu' | 'cuda' | 'webgpu', { available: boolean; problems: string[] }>;
}

const require = createRequire(import.meta.url);

/** Looks for the file itself, since a package need not export its package.json. */
function versionOf(name: string): string | null {
  const folders = require.resolve.paths(name) ?? [];
  const path = folders.map((folder) => join(folder, name, 'package.json')).find(existsSync);
  return path ? JSON.parse(readFileSync(path, 'utf8')).version : null;
}

function ifTooOld(name: string, version: string | null): string[] {
  const why = whyTooOld(name, version ?? undefined);
  return why ? [why] : [];
}

/** Runs one FlashAttn node, and gives what went wrong. */
async function problemsRunning(backend: Backend): Promise<string[]> {
  const b = new ModelBuilder();
  const dims = [1, 1, 2, 2];
  const x = b.input('x', 'float32', dims);
  b.output('y', callOperator(FlashAttn, { Q: x, K: x, V: x }), dims);
  try {
    await Runtime.use(async (runtime) => {
      if (backend === 'kernels') await runtime.requireKernels();
      const runner = await runtime.open('a test model', backend, { threads: 1, instead: b.finish() });
      await runner.run({ name: 'zeros', feeds: { x: { type: 'float32', dims, data: new Float32Array(4) } } });
    });
    return [];
  } catch (error) {
    return [(error as Error).message.replace(/^this needs the kernels: /, '')];
  }
}

export async function diagnose(): Promise<Diagnosis> {
  const state = (problems: string[]) => ({ available: problems.length === 0, problems });
  const ifBuilt = (path: string): string | null => (existsSync(path) ? path : null);
  const [library, web] = [ifBuilt(libraryPath), versionOf('onnxruntime-web')];
  const node = versionOf('onnxruntime-node');
  const portable = [...ifTooOld('onnxruntime-node', node), ...(await problemsRunning('portable'))];
  const cpu = await problemsRunning('kernels');
  const tools = library ? undefined : missingTools();
  const addon = cpu.length ? undefined : loadAddon();
  const onCuda = parseSessionOptions({ executionProviders: [{ name: 'attnpack', device: 'cuda' } as never] }, 'fatal');
  return {
    versions: {
      attnpack: require('attnpack/package.json').version,
      node: process.versions.node,
      'onnxruntime-node': node,
      'onnxruntime-web': web,
    },
    platform: `${process.platform} ${process.arch}`,
    instructionSet: addon?.instructionSet() ?? null,
    library,
    cudaLibrary: ifBuilt(cudaLibraryPath),
    backends: {
      portable: state(portable),
      cpu: state([...cpu, ...(tools ? [tools] : [])]),
      cuda: state(addon ? cudaProblems(addon, onCuda) : ['They need the CPU kernels to work first.']),
      webgpu: state(
        web ? ifTooOld('onnxruntime-web', web) : ['They need onnxruntime-web. Run "npm install onnxruntime-web".'],
      ),
    },
  };
}
