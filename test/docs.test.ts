import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { stalePages } from '../scripts/doc-tables.js';

const root = new URL('../', import.meta.url);

describe('the docs', () => {
  it("have the definitions' attributes and defaults; else run `npm run docs`", () => {
    assert.deepEqual(
      stalePages().map(([path]) => path),
      [],
    );
  });

  it('link only to files that exist', () => {
    const pages = readdirSync(new URL('docs', root), { recursive: true }).filter((name) => name.endsWith('.md'));
    for (const page of ['README.md', ...pages.map((name) => `docs/${name}`)].map((name) => new URL(name, root))) {
      for (const [, target] of readFileSync(page, 'utf8').matchAll(/\]\((?!http)([^)#]+)/g)) {
        assert.ok(existsSync(new URL(target, page)), `${page} links to ${target}`);
      }
    }
  });
});
