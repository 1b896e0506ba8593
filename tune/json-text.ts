// JSON as people and Python write it.
import { InputError } from '../builder/errors.js';

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const parseJson = (bytes: Uint8Array): unknown => parse(decodeText(bytes));

/** JSON starts with an ASCII character, so its zero bytes show the encoding even without a byte-order mark. */
function decodeText(bytes: Uint8Array): string {
  const [first, second, third, fourth] = bytes;
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) {
    throw new InputError('it is binary or UTF-32; save it as JSON in UTF-8');
  }
  const encoding = first === 0xfe || first === 0 ? 'utf-16be' : first === 0xff || second === 0 ? 'utf-16le' : 'utf-8';
  if (bytes.length > 500 * 2 ** 20) throw new InputError('it is too large for JSON; use .npz for samples');
  return new TextDecoder(encoding).decode(bytes);
}

/** Strings, the words that Python writes for what JSON lacks, and integers that a double would round. */
const tokens = /"[^"\\]*(?:\\.[^"\\]*)*"|NaN|-?Infinity|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g;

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
  try {
    return JSON.parse(text.replace(tokens, (token) => (token[0] === '"' ? token : `"${token}"`)));
  } catch (cause) {
    const outline = text.replace(tokens, '0');
    const mistake = mistakes.find(([sign]) => sign.test(outline))?.[1];
    throw new InputError(`not valid JSON: ${mistake ?? (cause as Error).message.replace(/\s+/g, ' ')}`, { cause });
  }
}
