import type { Backend } from '../measure/runner.js';

/** What a command has to say, in both forms. */
export interface Report {
  json: unknown;
  lines: string[];
  /** Why the command failed, if it did. */
  failure?: string;
}

/** Names come from files, and must not move the cursor, colour the terminal or turn the text around. */
const controls = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

export const printable = (text: string): string => text.replace(controls, '');

export function toJson(value: unknown): string {
  const spelled = (_: string, part: unknown): unknown =>
    typeof part === 'number' && !Number.isFinite(part) ? String(part) : part;
  const escaped = (mark: string): string =>
    mark === '\n' ? mark : `\\u${mark.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, spelled, 2).replace(controls, escaped);
}

export function table(rows: readonly (readonly (string | number)[])[]): string[] {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))));
  const widths = cells[0].map((_, column) => Math.max(...cells.map((row) => row[column].length)));
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]))
      .join('  ')
      .trimEnd(),
  );
}

export const indented = (lines: readonly string[]): string[] => lines.map((line) => `  ${line}`);

/** A blank line and the lines, or nothing if there are none. */
export const paragraph = (lines: readonly string[]): string[] => (lines.length ? ['', ...lines] : []);

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

/** Splits a list wherever an item does not continue the one before it. */
export function runsOf<T>(items: readonly T[], continues: (item: T, previous: T) => boolean): T[][] {
  const runs: T[][] = [];
  items.forEach((item, index) => {
    if (index && continues(item, items[index - 1])) runs.at(-1)!.push(item);
    else runs.push([item]);
  });
  return runs;
}

/** Indices as `--sites` takes them: `0,2-4`. */
export function ranges(indices: readonly number[]): string {
  const runs = runsOf(indices, (index, previous) => index === previous + 1);
  return runs.map((run) => (run.length > 1 ? `${run[0]}-${run.at(-1)}` : run[0])).join(',');
}

export const backendNames: Record<Backend, string> = {
  kernels: 'attnpack kernels',
  portable: 'portable bodies',
  stock: 'stock ORT',
};

/** Runs `work` with a status line on a terminal, which is gone afterwards. */
export async function withProgress<T>(work: (show: (status: string) => void) => Promise<T>): Promise<T> {
  const { stderr } = process;
  const show = (status: string): void => {
    if (stderr.isTTY) stderr.write(`\r\x1b[K${printable(status).slice(0, (stderr.columns || 80) - 1)}`);
  };
  try {
    return await work(show);
  } finally {
    show('');
  }
}
