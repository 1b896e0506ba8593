// Everything from a model is set as text, and never as markup.
import type { Timing } from '../../../measure/timing.js';

export type Content = Node | string;

export const find = <T extends HTMLElement>(selector: string): T => document.querySelector<T>(selector)!;

export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
  ...children: Content[]
): HTMLElementTagNameMap[Tag] {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export const note = (text: string): HTMLElement => h('p', { className: 'note' }, text);
export const warning = (text: string): HTMLElement => h('p', { className: 'warning' }, text);
export const count = (n: number, noun: string): string => `${n} ${noun}${n === 1 ? '' : 's'}`;

export function table(headings: readonly string[], rows: readonly Content[][]): HTMLElement {
  const row = (tag: 'th' | 'td', cells: readonly Content[]): Node =>
    h('tr', {}, ...cells.map((cell) => h(tag, {}, cell)));
  const body = h('tbody', {}, ...rows.map((cells) => row('td', cells)));
  return h('div', { className: 'table' }, h('table', {}, h('thead', {}, row('th', headings)), body));
}

/** The first row is the one that the others are compared with. */
export function timingTable(rows: readonly (Timing & { name: string; error?: number })[]): HTMLElement {
  const slowest = Math.max(...rows.map(({ median }) => median));
  const cells = rows.map(({ name, median, ratio, error }) => {
    const bar = h('span', { className: 'bar' });
    bar.style.setProperty('--share', `${(100 * median) / slowest}%`);
    return [
      name,
      bar,
      `${median.toFixed(median < 10 ? 2 : 0)} ms`,
      `${ratio.toFixed(2)}×`,
      error?.toExponential(1) ?? '–',
    ];
  });
  return table(['', '', 'Median time', 'Speed', 'Relative error'], cells);
}

export function download(name: string, content: BlobPart): HTMLElement {
  return h('a', { download: name, href: URL.createObjectURL(new Blob([content])) }, `Download ${name}`);
}

export function clear(section: string): void {
  for (const link of find(section).querySelectorAll('a')) URL.revokeObjectURL(link.href);
  for (const part of ['.status', '.result']) find(`${section} ${part}`).replaceChildren();
}

/** Shows a task's progress, and then its result or error, in a section. One task runs at a time. */
export async function perform(section: string, progress: string, task: () => Promise<Content[]>): Promise<void> {
  const controls = document.querySelectorAll<HTMLElement>('form, .choices');
  const [status, focused] = [find(`${section} .status`), document.activeElement as HTMLElement | null];
  clear(section);
  Object.assign(status, { className: 'status', textContent: progress });
  for (const control of controls) control.inert = true;
  // Lets the page paint before a long computation.
  await new Promise((resolve) => setTimeout(resolve, 30));
  try {
    find(`${section} .result`).append(...(await task()));
    status.textContent = '';
  } catch (error) {
    Object.assign(status, { className: 'status error', textContent: error instanceof Error ? error.message : error });
  } finally {
    for (const control of controls) control.inert = false;
    focused?.focus({ preventScroll: true });
  }
}

export function onSubmit(section: string, progress: string, task: (form: FormData) => Promise<Content[]>): void {
  const form = find<HTMLFormElement>(`${section} form`);
  form.onsubmit = (event) => {
    event.preventDefault();
    void perform(section, progress, () => task(new FormData(form)));
  };
}
