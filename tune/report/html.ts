/** Text that is already HTML. Anything else that goes into a template is escaped. */
export class Markup {
  constructor(readonly text: string) {}
}

export type Content = Markup | string | number | false | undefined | readonly Content[];

/** These would hide text, or turn the text around them. */
const invisible = /[\p{Cc}\p{Bidi_Control}]/gu;

function textOf(content: Content): string {
  if (content instanceof Markup) return content.text;
  if (typeof content === 'object') return content.map(textOf).join('');
  if (content === false || content === undefined) return '';
  return String(content)
    .replace(invisible, (mark) => (/\s/.test(mark) ? ' ' : '\ufffd'))
    .replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`);
}

/** A template tag. The source's indentation is left out of the page. */
export function html(parts: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(parts.map((part, index) => part.replace(/\n\s*/g, ' ') + textOf(contents[index])).join(''));
}

export function table(heads: readonly string[], rows: readonly (readonly Content[])[]): Markup {
  const row = (cells: readonly Content[]): Markup =>
    html`<tr>
      ${cells.map((cell) => html`<td>${cell}</td>`)}
    </tr>`;
  return html`<div class="scroll">
    <table>
      <tr>
        ${heads.map((head) => html`<th>${head}</th>`)}
      </tr>
      ${rows.map(row)}
    </table>
  </div>`;
}
