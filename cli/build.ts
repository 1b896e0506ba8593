import { cudaLibraryPath, libraryPath } from '../runtime/node/addon.js';
import { buildCudaKernels, buildKernels } from '../runtime/node/build.js';
import type { Report } from './output.js';

export function buildCommand({ cuda }: { cuda?: boolean }): Report {
  // CUDA first, so that a missing nvcc shows at once. Its sessions need the addon too.
  if (cuda) buildCudaKernels();
  buildKernels();
  const libraries = [libraryPath, ...(cuda ? [cudaLibraryPath] : [])];
  return { json: { libraries }, lines: libraries.map((path) => `Built ${path}.`) };
}
