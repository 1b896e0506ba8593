// npm run test:cuda [-- options], which also takes mocha's options, such as -g FlashAttn.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { program } from 'commander';
import { buildCudaKernels, hasNvcc } from '../../runtime/node/build.js';
import { sanitizedEnvironment } from '../sanitizers.js';
import { buildEmulator, root } from './cmake.js';

process.env.ORT_DISABLE_TELEMETRY = '1';

const { emulate, quick, all } = program
  .option('--emulate', 'use the emulator even if there is a GPU')
  .option('--quick', 'use the emulator without sanitizers, which builds and runs faster')
  .option('--all', 'emulate every case, not a share of them')
  .allowUnknownOption()
  .allowExcessArguments()
  .parse()
  .opts();

async function whyNotGpu(): Promise<string | undefined> {
  if (emulate || quick) return 'as asked';
  await import('onnxruntime-node');
  const { loadAddon } = await import('../../runtime/node/addon.js');
  const { machineProblems } = await import('../../runtime/node/cuda.js');
  const [problem] = machineProblems(loadAddon(), { cudaDevice: 0, environmentLogLevel: 4 });
  return problem?.split('. ')[0] ?? (hasNvcc() ? undefined : 'nvcc is missing');
}

function onGpu(): NodeJS.ProcessEnv {
  console.log('Testing the CUDA kernels on a GPU.');
  buildCudaKernels();
  // Or ORT's own matrix products, which some operators use, would keep only 10 bits.
  return { NVIDIA_TF32_OVERRIDE: '0' };
}

function emulated(reason: string): NodeJS.ProcessEnv {
  const tools = quick ? 'without sanitizers' : 'with AddressSanitizer';
  console.log(`Testing the CUDA kernels under host emulation, ${tools}, not on a GPU: ${reason}.`);
  const settings = { ATTNPACK_EMULATOR: buildEmulator(!quick), ATTNPACK_ALL_CASES: all ? '1' : '' };
  return quick ? settings : { ...settings, ...sanitizedEnvironment('allocator_may_return_null=1') };
}

const reason = await whyNotGpu();
const env = { ...process.env, ...(reason ? emulated(reason) : onGpu()) };
const mocha = [join(root, 'node_modules/mocha/bin/mocha.js'), '--config', 'test/cuda/mocharc.json', ...program.args];
process.exitCode = spawnSync(process.execPath, mocha, { cwd: root, env, stdio: 'inherit' }).status ?? 1;
