const DIGITS = ['zero', 'one', 'two', 'three', 'four', 'five', 'six', 'seven', 'eight', 'nine'];

/** Without case and punctuation, and with digits spelt out: "Press 1, please" gives press, one, please. */
function wordsOf(text: string): string[] {
  const spelt = text.toLowerCase().replace(/\d/g, (digit) => ` ${DIGITS[Number(digit)]} `);
  return spelt.replaceAll("'", '').match(/[a-z]+/g) ?? [];
}

/** The fewest insertions, deletions and substitutions that turn one list into the other. */
function editDistance(from: string[], to: string[]): number {
  let above = [...Array(to.length + 1).keys()];
  for (const word of from) {
    const row = [above[0] + 1];
    to.forEach((other, at) => row.push(Math.min(row[at] + 1, above[at + 1] + 1, above[at] + Number(word !== other))));
    above = row;
  }
  return above[to.length];
}

/** The edits of all texts, as a share of all words that were spoken. */
export function wordErrorRate(heard: string[], spoken: string[]): number {
  const truth = spoken.map(wordsOf);
  const edits = truth.reduce((sum, words, at) => sum + editDistance(wordsOf(heard[at]), words), 0);
  return edits / truth.flat().length;
}
