// The docs' operator tables come from the definitions. `npm run docs` rewrites them, and a test checks them.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { profileCells } from '../cli/profile.js';
import type { AttributeSpecs } from '../ops/core/attributes.js';
import { type Operator, sharedAttributes } from '../ops/core/definition.js';
import { findOperator, operators } from '../ops/index.js';

const folder = fileURLToPath(new URL('../docs/', import.meta.url));

/** `VQAttn` gives `vq-attn`. */
export const fileNameOf = ({ name }: Operator): string => name.replace(/(?<=.)(?=[A-Z][a-z])/g, '-').toLowerCase();

function table(header: string[], rows: string[][]): string {
  return [header, header.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |\n`).join('');
}

function attributeTable(owner: string): string {
  const specs: AttributeSpecs = owner === 'shared' ? sharedAttributes : findOperator(owner).attributes;
  const own = Object.entries(specs).filter(([name]) => owner === 'shared' || !(name in sharedAttributes));
  const rows = own.map(([name, { default: fallback, range, help, fromSite }]) => [
    `\`${name}\``,
    typeof fallback === 'string' ? `\`"${fallback}"\`` : `${fallback}`.replace('-Infinity', '−∞'),
    range,
    fromSite && owner !== 'shared' ? `${help}. Read from the model.` : help,
  ]);
  return table(['Attribute', 'Default', 'Values', 'Meaning'], rows);
}

function linkTo(operator: Operator): string {
  const [name, page] = [`\`${operator.name}\``, `operators/${fileNameOf(operator)}.md`];
  return existsSync(folder + page) ? `[${name}](${page})` : name;
}

function operatorTable(): string {
  const rows = operators.map((op) => ({
    Operator: linkTo(op),
    Computes: op.summary,
    Paper: op.paper,
    ...profileCells(op),
    ...(op.suits && { Training: `none, for ${op.suits}` }),
  }));
  return table(Object.keys(rows[0]), rows.map(Object.values));
}

/** The pages whose tables are out of date, with what they should say. */
export function stalePages(): [path: string, text: string][] {
  const pages = readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.md'));
  return pages.flatMap((name) => {
    const text = readFileSync(folder + name, 'utf8');
    const fresh = text.replace(
      /(<!-- (?:operators|attributes: (\w+)) -->\n).*?(?=<!-- end -->)/gs,
      (_, start: string, owner?: string) => start + (owner ? attributeTable(owner) : operatorTable()),
    );
    return fresh === text ? [] : [[folder + name, fresh]];
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) for (const page of stalePages()) writeFileSync(...page);
