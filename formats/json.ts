// JSON as people and Python write it.
import { InputError } from '../common/errors.js';
import { budget, checkLimit } from '../common/limits.js';

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0;
export const areCounts = (values: unknown): values is number[] => Array.isArray(values) && values.every(isCount);

export const parseJson = (bytes: Uint8Array): unknown => parse(decodeText(bytes));

/** JSON starts with an ASCII character, so its zero bytes show the encoding even without a byte-order mark. */
function decodeText(bytes: Uint8Array): string {
  const [first, second, third, fourth] = bytes;
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) {
    throw new InputError('it is binary or UTF-32; save it as JSON in UTF-8');
  }
  const encoding = first === 0xfe || first === 0 ? 'utf-16be' : first === 0xff || second === 0 ? 'utf-16le' : 'utf-8';
  checkLimit('jsonBytes', bytes.length, 'it');
  return new TextDecoder(encoding).decode(bytes);
}

/** Brackets, the start of a string, the words that Python writes for what JSON lacks, and integers that a double would round. */
const marks = /[[\]{}"]|NaN|-?Infinity|(?<![\d.eE+-])-?\d{16,400}(?![\d.eE])/g;

/** Changes each string and each such word. On the way it refuses a text whose values would fill the memory or the stack. */
function mapTokens(text: string, change: (token: string) => string): string {
  const [spendValues, spendObjects] = [budget('jsonValues', 'it'), budget('jsonObjects', 'it')];
  for (let at = text.indexOf(','); at >= 0; at = text.indexOf(',', at + 1)) spendValues(1);
  const pattern = new RegExp(marks);
  let [result, copied, depth] = ['', 0, 0];
  for (let match; (match = pattern.exec(text));) {
    if (']}'.includes(match[0])) {
      depth--;
      continue;
    }
    spendObjects(1);
    if ('[{'.includes(match[0])) {
      checkLimit('jsonNesting', ++depth, 'it');
      continue;
    }
    if (match[0] === '"') pattern.lastIndex = endOfString(text, pattern.lastIndex);
    result += text.slice(copied, match.index) + change(text.slice(match.index, pattern.lastIndex));
    copied = pattern.lastIndex;
  }
  return result + text.slice(copied);
}

/** A regular expression would overflow its stack on a long string. */
function endOfString(text: string, at: number): number {
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
  return at + 1;
}

/** Common mistakes, as they look once the strings are taken out. */
const mistakes: [sign: RegExp, remedy: string][] = [
  [/^\s*</, 'this is an HTML page; download the raw file'],
  [/```/, 'remove the Markdown fence around it'],
  [/\/[/*]|#/, 'remove the comments'],
  [/'/, 'it has single quotes; write it with json.dump'],
  [/,\s*[\]}]/, 'remove the comma before a closing bracket'],
  [/}\s*{/, 'put the samples in one array, with commas between them'],
];

function parse(text: string): unknown {
  const standard = mapTokens(text, (token) => (token[0] === '"' ? token : `"${token}"`));
  try {
    return JSON.parse(standard);
  } catch (cause) {
    const outline = mapTokens(text, () => '0');
    const mistake = mistakes.find(([sign]) => sign.test(outline))?.[1];
    throw new InputError(`not valid JSON: ${mistake ?? (cause as Error).message.replace(/\s+/g, ' ')}`, { cause });
  }
}
