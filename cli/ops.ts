import type { AttributeSpec } from '../ops/attributes.js';
import type { Operator } from '../ops/definition.js';
import { findOperator, operators } from '../ops/index.js';
import { indented, paragraph, type Report, table } from './output.js';

export function opsCommand(name: string | undefined): Report {
  if (name === undefined) {
    return { json: operators.map(describe), lines: [...operatorTable(), '', 'For details: attnpack ops NAME'] };
  }
  const operator = findOperator(name);
  return { json: [describe(operator)], lines: details(operator) };
}

const kindOf = (operator: Operator): string => (operator.exact ? 'exact' : 'approximate');

const attributesOf = (operator: Operator, fromSite: boolean): [string, AttributeSpec][] =>
  Object.entries(operator.attributes).filter(([, spec]) => !!spec.fromSite === fromSite);

export function operatorTable(): string[] {
  const rows = operators.map((operator) => {
    const settings = attributesOf(operator, false).map(([name, spec]) => `${name}=${spec.default}`);
    return [operator.name, kindOf(operator), operator.summary, settings.join(' ') || '-'];
  });
  return table([['Operator', 'Kind', 'Summary', 'Settings and defaults'], ...rows]);
}

function details(operator: Operator): string[] {
  const section = (title: string, fromSite: boolean): string[] => {
    const rows = attributesOf(operator, fromSite).map(([name, spec]) => [
      name,
      spec.default === '' ? '""' : spec.default,
      spec.range,
      spec.help,
    ]);
    return rows.length
      ? paragraph([title, ...indented(table([['Name', 'Default', 'Values', 'Meaning'], ...rows]))])
      : [];
  };
  return [
    `${operator.name} (${kindOf(operator)}): ${operator.summary}`,
    `Paper: ${operator.paper}`,
    `Inputs: ${operator.inputs.join(', ')}`,
    ...section('Attributes for --set:', false),
    ...section('Attributes that are read from the model, and cannot be set:', true),
  ];
}

function describe({ name, summary, paper, exact, inputs, attributes: specs }: Operator): object {
  const attributes = Object.entries(specs).map(([key, { kind, default: fallback, range, help, fromSite }]) => [
    key,
    { kind, default: fallback, range, help, settable: !fromSite },
  ]);
  return { name, summary, paper, exact, inputs, attributes: Object.fromEntries(attributes) };
}
