import type { AttributeSpec } from '../ops/core/attributes.js';
import type { Operator } from '../ops/core/definition.js';
import { findOperator, operators } from '../ops/index.js';
import { indented, paragraph, type Report, table } from './output.js';
import { measuredModels, profileCells, profileOf } from './profile.js';

export function opsCommand(name: string | undefined): Report {
  if (name === undefined) {
    return { json: operators.map(describe), lines: [...overview(), '', ...legend] };
  }
  const operator = findOperator(name);
  return { json: [describe(operator)], lines: details(operator) };
}

const legend = [
  `Error: of attention with the default attributes, on ${measuredModels.join(' / ')}. n is the token count.`,
  'For details: attnpack ops NAME',
];

const kindOf = ({ exact, needsTraining }: Operator): string =>
  needsTraining ? 'needs training' : exact ? 'exact' : 'approximate';

/** The authors, or for a paper that names none, its title up to the colon. */
const sourceOf = ({ paper }: Operator): string => paper.split(/[,:]/)[0];

function overview(): string[] {
  const rows = operators.map((op) => ({ Operator: op.name, Paper: sourceOf(op), ...profileCells(op) }));
  return table([Object.keys(rows[0]), ...rows.map(Object.values)]);
}

const attributesOf = (operator: Operator, fromSite: boolean): [string, AttributeSpec][] =>
  Object.entries(operator.attributes).filter(([, spec]) => !!spec.fromSite === fromSite);

/** Those that a pretrained model can take. */
export function operatorTable(): string[] {
  const rows = operators
    .filter(({ needsTraining }) => !needsTraining)
    .map((operator) => {
      const settings = attributesOf(operator, false).map(([name, spec]) => `${name}=${spec.default}`);
      return [operator.name, kindOf(operator), settings.join(' ') || '-'];
    });
  return [...table([['Operator', 'Kind', 'Settings and defaults'], ...rows]), 'For the others: attnpack ops'];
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
    ...(operator.needsTraining ? [`A model must be trained with it: ${operator.needsTraining}`] : []),
    ...(operator.suits ? [`Suits: ${operator.suits}`] : []),
    `Causal: ${operator.causal}; cost for n tokens: ${operator.cost}`,
    `Inputs: ${operator.inputs.join(', ')}`,
    ...section('Attributes for --set:', false),
    ...section('Attributes that are read from the model, and cannot be set:', true),
  ];
}

function describe(operator: Operator): object {
  const { name, summary, paper, exact, inputs, attributes: specs } = operator;
  const attributes = Object.entries(specs).map(([key, { kind, default: fallback, range, help, fromSite }]) => [
    key,
    { kind, default: fallback, range, help, settable: !fromSite },
  ]);
  return { name, summary, paper, exact, ...profileOf(operator), inputs, attributes: Object.fromEntries(attributes) };
}
