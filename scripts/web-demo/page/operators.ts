// The choice of an operator and its settings, drawn from the definitions.
import { type Operator, operators, type Settings, type SiteReport } from '../../../index.js';
import type { AttributeSpec } from '../../../ops/core/attributes.js';
import { type Content, count, find, h } from './dom.js';

/** Help texts mark code with backticks. */
const withCode = (text: string): Content[] => text.split('`').map((part, at) => (at % 2 ? h('code', {}, part) : part));

function field(name: string, spec: AttributeSpec): HTMLElement {
  const value = String(spec.default);
  const words = spec.range.split(/, | or /);
  const isChoice = spec.kind === 'string' && words.every(spec.allows);
  const control = isChoice
    ? h('select', { name: `set.${name}` }, ...words.map((word) => new Option(word, word, false, word === value)))
    : h('input', { name: `set.${name}`, value, title: spec.range });
  return h('label', {}, name, control, h('small', {}, ...withCode(spec.help)));
}

function showSettings({ attributes }: Operator): void {
  const own = Object.entries(attributes).filter(([, spec]) => !spec.fromSite);
  find('#settings').replaceChildren(...own.map(([name, spec]) => field(name, spec)));
}

function card(operator: Operator, sites: readonly SiteReport[]): HTMLElement {
  const { name, summary, exact, fitted } = operator;
  const accepting = sites.filter(({ accepts }) => accepts.includes(name)).length;
  const remark = fitted
    ? `Needs its ${fitted.inputs[0]} fitted to samples: use \`attnpack rewrite --data\`.`
    : `${exact ? 'Exact' : 'Approximate'}; fits ${accepting} of ${count(sites.length, 'site')}.`;
  const radio = h('input', {
    type: 'radio',
    name: 'op',
    value: name,
    checked: operator === operators[0],
    disabled: !!fitted,
    onchange: () => showSettings(operator),
  });
  const standing = h('span', { className: fitted || !accepting ? 'warning' : '' }, ...withCode(remark));
  return h('label', { className: 'choice' }, radio, h('strong', {}, name), h('span', {}, `${summary}.`), standing);
}

export function showOperators(sites: readonly SiteReport[]): void {
  find('#operators').replaceChildren(
    ...operators.filter(({ needsTraining }) => !needsTraining).map((operator) => card(operator, sites)),
  );
  showSettings(operators[0]);
}

export function chosenOperator(form: FormData): { op: string; set: Settings } {
  const set = [...form].flatMap(([key, value]) => (key.startsWith('set.') ? [[key.slice(4), value]] : []));
  return { op: String(form.get('op')), set: Object.fromEntries(set) };
}
