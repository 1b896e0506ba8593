import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { stalePages } from '../../scripts/doc-tables.js';
import { pages, root } from './pages.js';

describe('the docs', () => {
  it("have the definitions' attributes and defaults; else run `npm run docs`", () => {
    assert.deepEqual(
      stalePages().map(([path]) => path),
      [],
    );
  });

  it('link only to files that exist', () => {
    for (const { page, text } of pages) {
      for (const [, target] of text.matchAll(/\]\((?!http)([^)#]+)/g)) {
        assert.ok(existsSync(join(root, dirname(page), target)), `${page} links to ${target}`);
      }
    }
  });

  it('name only npm scripts that exist', () => {
    const { scripts } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    for (const { page, text } of pages) {
      for (const [, name] of text.matchAll(/npm run ([a-z][\w:-]*\w)/g)) assert.ok(name in scripts, `${page}: ${name}`);
    }
  });
});
