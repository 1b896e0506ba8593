// Other versions of ONNX Runtime, each installed once under .cache/.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

export const newestVersion = (name) => execFileSync('npm', ['view', name, 'version'], { encoding: 'utf8' }).trim();

/** An install that was cut short has no stamp, and is done again. */
function installOnce(name, install) {
  const folder = join('.cache', 'runtimes', name);
  const stamp = join(folder, 'installed');
  if (!existsSync(stamp)) {
    console.log(`Installing ${name}`);
    mkdirSync(folder, { recursive: true });
    const [command, ...args] = install(folder);
    execFileSync(command, args, { stdio: 'inherit' });
    writeFileSync(stamp, '');
  }
  return folder;
}

/** Gives the package's folder, from the project's root. Its scripts would only download CUDA files. */
export function installFromNpm(name, version) {
  const spec = `${name}@${version}`;
  const quietly = ['--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error'];
  const folder = installOnce(spec, (prefix) => ['npm', 'install', `--prefix=${prefix}`, ...quietly, spec]);
  return join(folder, 'node_modules', name);
}

/** Gives a folder for PYTHONPATH. */
export function installFromPyPi(python, name, version) {
  const pip = [python, '-m', 'pip', 'install', '--quiet', '--disable-pip-version-check', '--no-deps', '--upgrade'];
  return installOnce(`python-${name}@${version}`, (target) => [...pip, `--target=${target}`, `${name}==${version}`]);
}
