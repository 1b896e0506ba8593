// The CUDA library's emulations are each built in a folder of their own.
import { join } from 'node:path';
import { packageRoot as root } from '../../runtime/node/addon.js';
import { buildIn } from '../../runtime/node/build.js';

export { root };

export function fail(message: string): never {
  console.error(message);
  process.exit(1);
}

/** Gives the build folder, which has the library. */
export function buildEmulator(sanitize: boolean): string {
  const folder = join(root, 'build', sanitize ? 'cuda-emulator' : 'cuda-emulator-quick');
  buildIn(folder, 'the CUDA kernels for the emulator', {
    ATTNPACK_CUDA: 'emulator',
    ATTNPACK_SANITIZE: sanitize ? 'ON' : 'OFF',
    CMAKE_BUILD_TYPE: 'None',
    CMAKE_EXPORT_COMPILE_COMMANDS: 'ON',
    CMAKE_GENERATOR: 'Unix Makefiles',
    CMAKE_LIBRARY_OUTPUT_DIRECTORY: folder,
  });
  return folder;
}
