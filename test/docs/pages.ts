import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../../', import.meta.url));

const manual = readdirSync(join(root, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'));

export const pages = ['README.md', ...manual.sort().map((name) => `docs/${name}`)].map((page) => ({
  page,
  text: readFileSync(join(root, page), 'utf8'),
}));

/** Every fenced block. */
export const blocks = pages.flatMap(({ page, text }) =>
  [...text.matchAll(/^```(\w*)(.*)\n([^]*?)^```/gm)].map(({ 1: language, 2: marks, 3: code, index }) => ({
    page,
    title: `${page}:${text.slice(0, index).split('\n').length}`,
    language,
    runs: !marks.includes('no-run'),
    code,
  })),
);
