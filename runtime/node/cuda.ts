// Says what a CUDA session lacks. ORT's own messages would name only the first thing, and not the remedy.
import { existsSync } from 'node:fs';
import type { Addon, NativeOptions } from './addon.js';

function driverProblem(addon: Addon, device: number): string | undefined {
  const count = addon.cudaDevices();
  if (count === undefined) return 'The NVIDIA driver is missing (no libcuda.so.1). Install it, on Linux.';
  if (count === 0) return 'The NVIDIA driver finds no usable GPU. See what nvidia-smi says.';
  return device < count ? undefined : `There is no GPU ${device}. deviceId must be below ${count}.`;
}

function providerProblem(addon: Addon, logLevel: number): string | undefined {
  try {
    addon.loadCudaProvider(logLevel);
    return undefined;
  } catch (error) {
    const reason = (error as Error).message.replace(/^.* FAIL : /, '').trim(); // Without the place in ORT's source
    return (
      "ONNX Runtime's CUDA provider is missing or does not load. Install onnxruntime-node without " +
      `ONNXRUNTIME_NODE_INSTALL=skip, and the CUDA and cuDNN libraries that it needs. (${reason})`
    );
  }
}

/** What is wrong with the machine, for the options of `parseSessionOptions`. */
export function machineProblems(addon: Addon, options: NativeOptions): string[] {
  const [device, logLevel] = [options.cudaDevice, options.environmentLogLevel].map(Number);
  return [driverProblem(addon, device), providerProblem(addon, logLevel)].filter((problem) => problem !== undefined);
}

export function cudaProblems(addon: Addon, options: NativeOptions): string[] {
  const problems = machineProblems(addon, options);
  if (!existsSync(String(options.customOpLibrary))) {
    problems.push(`attnpack's CUDA kernels are not built. Run "npx attnpack build --cuda".`);
  }
  return problems;
}

export function requireCuda(addon: Addon, options: NativeOptions): void {
  const problems = cudaProblems(addon, options);
  if (problems.length) throw new Error(["attnpack cannot use device 'cuda':", ...problems].join('\n- '));
}
