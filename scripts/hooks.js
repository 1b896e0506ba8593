// What npm runs by itself: `prepare` when it makes a package of the repository, and `install` in a user's project.
import { realpathSync } from 'node:fs';

const { npm_lifecycle_event: event, npm_command: command, npm_config_local_prefix: project } = process.env;
// `npm ci` and `npx` in the repository run both too. They should be quick, and setup.js itself runs the first.
const inRepository = project !== undefined && realpathSync(project) === realpathSync('.');

if (event === 'prepare' && (!inRepository || command === 'pack' || command === 'publish')) {
  const { compileTypeScript, installPackages } = await import('./steps.js');
  installPackages();
  compileTypeScript();
}

if (event === 'install' && !inRepository) {
  try {
    (await import('../dist/runtime/node/build.js')).buildKernels();
  } catch (error) {
    // The rest of the package works. npm hides this message, so whatever needs the kernels says it again.
    console.error(`attnpack has no kernels yet. ${error.message}\nThen run "npx attnpack build".`);
  }
}
