// Installs and builds whatever is missing or stale.
//
//   node scripts/setup.js [--no-build]
import { fileURLToPath } from 'node:url';
import { compileTypeScript, fail, installPackages } from './steps.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const args = process.argv.slice(2);
if (args.some((arg) => arg !== '--no-build')) fail('Usage: node scripts/setup.js [--no-build]');

installPackages();
if (args.length === 0) {
  compileTypeScript();
  const { buildKernels } = await import('../dist/runtime/node/build.js');
  try {
    buildKernels();
  } catch (error) {
    fail(error.message);
  }
}
