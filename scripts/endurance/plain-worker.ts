// The worker as plain JavaScript over the built package. A TypeScript loader in each thread would move the process's
// memory by several MiB, and so hide a leak.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import ts from 'typescript';

export function compileWorker(): URL {
  const folder = new URL('../../build/endurance/', import.meta.url);
  mkdirSync(folder, { recursive: true });
  for (const name of ['load', 'worker']) {
    const source = readFileSync(new URL(`${name}.ts`, import.meta.url), 'utf8').replaceAll("'../../", "'../../dist/");
    const code = ts.transpile(source, { module: ts.ModuleKind.ESNext, target: ts.ScriptTarget.ESNext });
    writeFileSync(new URL(`${name}.js`, folder), code);
  }
  return new URL('worker.js', folder);
}
