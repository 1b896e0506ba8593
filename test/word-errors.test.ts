import assert from 'node:assert/strict';
import { wordErrorRate } from '../scripts/tasks/word-errors.js';

describe("the benchmark's word error rate", () => {
  it('ignores case, punctuation and the spelling of digits', () => {
    assert.equal(wordErrorRate(['PRESS ONE PLEASE'], ['Press 1, please.']), 0);
  });

  it('counts deletions, insertions and substitutions against all spoken words', () => {
    assert.equal(wordErrorRate(['b c d', 'e x g h'], ['a b c', 'e f g h i']), 4 / 8);
  });
});
