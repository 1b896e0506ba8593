// The docs' code, against what `npm run build` has put in dist/. The browser's and Python's have tests of their own.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import ts from 'typescript';
import { assertOperatorConforms } from '../ops/harness.js';
import { cpu } from '../support/backends.js';
import { blocks, root } from './pages.js';
import { preambles, writeFiles } from './surroundings.js';

const options = { target: ts.ScriptTarget.ES2023, module: ts.ModuleKind.NodeNext, strict: true, skipLibCheck: true };

/** A block that starts with a comment such as `// ops/name.ts` is that file of the repository. */
const placeOf = ({ code }) => /^\/\/ ((?:ops|test)\/\S+\.ts)\n/.exec(code)?.[1];

const programs = blocks.filter(({ language }) => language === 'ts' || language === 'js');

/** Each block's `attnpack` lines. `build` is left to `npm run test:install`, as it compiles for minutes. */
const commands = blocks
  .filter(({ language, runs }) => language === 'sh' && runs)
  .map(({ title, code }) => ({
    title,
    lines: [...code.replaceAll('\\\n', '').matchAll(/^(?:npx )?attnpack (?!build)([^#\n]+)/gm)].map(([, line]) =>
      line.trim(),
    ),
  }))
  .filter(({ lines }) => lines.length);

describe("the docs' examples", () => {
  let folder;
  const fileOf = (block) => join(folder, `${programs.indexOf(block)}.ts`);
  const node = (...args) => promisify(execFile)(process.execPath, args, { cwd: folder });

  function sourceOf(block) {
    const code = /^import /m.test(block.code) ? block.code : `${preambles[block.page] ?? ''}\n${block.code}`;
    const home = dirname(join(root, placeOf(block) ?? 'index.ts'));
    const moved = (path) => relative(folder, resolve(home, `./${path}`)).replaceAll('\\', '/');
    return code.replace(/(?<=from ')[./][^']+/g, moved);
  }

  before(() => {
    // Inside the package, `attnpack` names the package itself.
    folder = mkdtempSync(join(root, 'build', 'docs-'));
    writeFiles(folder);
    for (const block of programs) writeFileSync(fileOf(block), sourceOf(block));
  });
  after(() => rmSync(folder, { recursive: true, force: true }));

  it('have the right types', () => {
    const typed = programs.filter((block) => !placeOf(block)?.startsWith('test/'));
    const program = ts.createProgram(typed.map(fileOf), { ...options, types: ['node', '@webgpu/types'] });
    const faults = typed.flatMap((block) => {
      const file = program.getSourceFile(fileOf(block));
      const found = [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)];
      return found.map(({ messageText }) => `${block.title}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`);
    });
    assert.deepEqual(faults, []);
  });

  for (const block of programs.filter((one) => one.runs && !placeOf(one))) {
    it(`${block.title} runs`, () =>
      node(
        '--input-type=module',
        '--eval',
        ts.transpile(sourceOf(block), { ...options, module: ts.ModuleKind.ES2022 }),
      ));
  }

  for (const { title, lines } of commands) {
    it(`${title} runs`, async () => {
      for (const line of lines) await node(join(root, 'dist/cli/main.js'), ...line.split(/\s+/));
    });
  }

  it('add an operator that passes the conformance tests', async () => {
    const [definition, cases] = await Promise.all(
      programs.filter(placeOf).map((block) => import(pathToFileURL(fileOf(block)).href)),
    );
    await assertOperatorConforms(cpu(), Object.values(definition)[0], cases);
  });
});
