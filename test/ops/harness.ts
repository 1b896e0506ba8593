// Runs any operator on any backend against its reference. A backend is `{ name, run(model, feeds) }`.
import { existsSync } from 'node:fs';
import { FlashAttn, ModelBuilder, operators } from '../../index.js';
import { resolveAttributes } from '../../ops/core/attributes.js';
import { callWithState } from '../../ops/core/call.js';
import { outputsOf } from '../../ops/core/definition.js';
import { kernelOperators } from '../../ops/kernels.js';
import { at } from '../../ops/shared/reference/attention.js';
import { fileNameOf } from '../../scripts/doc-tables.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { drawCase, drawPlain, edgeCases } from './cases/shared.js';

/** Rounding the output to float16 alone costs 3e-4. */
const tolerances = { float32: 1e-5, float16: 1e-3 };

function swapped(x) {
  const [b, h, t, c] = x.dims;
  return tensor(x.type, [b, t, h, c], (entry, token, head, channel) => at(x, entry, head, token, channel));
}

const valuesOf = (operator, { attributes = {} }) => resolveAttributes(operator.name, operator.attributes, attributes);

/** A call without the operator's fitted input gets one that is fitted to other random tokens. */
function inputsOf(operator, call) {
  const { inputs } = call;
  if (!operator.fitted || inputs[operator.fitted.inputs[0]]) return inputs;
  const [, heads, , channels] = inputs.K.dims;
  const [Q, K] = [1, 2].map((seed) => seeded(-seed).floats([heads, 150, channels]));
  return { ...inputs, ...operator.fitted.fit({ Q, K }, valuesOf(operator, call)) };
}

/** A model of one node, and its feeds. Sizes are dynamic, as they are in rewritten models, unless `isStatic`. */
export function modelOf(operator, call) {
  const [inputs, { attributes = {}, opset = 17, isStatic }] = [inputsOf(operator, call), call];
  const b = new ModelBuilder(opset);
  const isPacked = (name) => (attributes.packed ?? '').includes(name.toLowerCase());
  const given = Object.entries(inputs).filter(([, x]) => x);
  const feeds = Object.fromEntries(given.map(([name, x]) => [name, isPacked(name) ? swapped(x) : x]));
  const unknown = (dims) => dims.map(() => undefined);
  const values = given.map(([name, x]) => [name, b.input(name, x.type, isStatic ? x.dims : unknown(x.dims))]);
  const outputs = callWithState(operator, Object.fromEntries(values), attributes);
  const carried = (name) => inputs[operator.state?.tensors.find(({ output }) => output === name)?.input];
  for (const [name, value] of Object.entries(outputs)) {
    const like = name === 'O' ? inputs.Q : carried(name);
    b.output(name, value, like && unknown(like.dims));
  }
  return { model: b.finish(), feeds };
}

/** Every output by name, with `O` as `[batch, heads, queries, channels]`. */
export async function outputsOn(backend, operator, call) {
  const { model, feeds } = modelOf(operator, call);
  const outputs = await backend.run(model, feeds);
  return call.attributes?.packed?.includes('o') ? { ...outputs, O: swapped(outputs.O) } : outputs;
}

export function referenceOutputs(operator, call) {
  const [inputs, values, { state }] = [inputsOf(operator, call), valuesOf(operator, call), operator];
  return outputsOf((inputs[state?.tensors[0].input] ? state : operator).reference(inputs, values));
}

export const runOn = async (backend, operator, call) => (await outputsOn(backend, operator, call)).O;
export const referenceOf = (operator, call) => referenceOutputs(operator, call).O;
export const exact = (inputs, attributes = {}) => referenceOf(FlashAttn, { inputs, attributes });

/**
 * `cases/flash-attn.ts` has those of FlashAttn, and so on. The file is optional, and so is each of its exports:
 * - `vary`, for `drawCase`, or else a `draw(seed)` of its own;
 * - `named`, its own hard cases;
 * - `settings`, the attributes with which to run the shared degenerate cases;
 * - `typical`, the attributes with which `rules.test.ts` can call it on nothing but Q, K and V.
 */
export async function casesFor(operator) {
  const file = new URL(`cases/${fileNameOf(operator)}.ts`, import.meta.url);
  return existsSync(file) ? import(file.href) : { typical: {} };
}

const drawn = 'awkward sizes, layouts and masks';

function casesOf(operator, own) {
  const { settings = [], vary = () => {}, named = {} } = own;
  const { draw = operator.inputs.includes('bias') ? (seed) => drawCase(seed, vary) : drawPlain(vary) } = own;
  const edges = settings.flatMap((set) =>
    Object.entries(edgeCases).map(([title, make]) => {
      const withSettings = (random) => {
        const call = make(random);
        return { ...call, attributes: { ...call.attributes, ...set } };
      };
      return [`${title} ${JSON.stringify(set)}`, withSettings];
    }),
  );
  const length = kernelOperators.includes(operator) ? 60 : 16;
  return {
    [drawn]: Array.from({ length }, (_, seed) => [`seed ${seed}`, () => draw(seed)]),
    'degenerate input': edges,
    'its own hard cases': Object.entries(named),
  };
}

/** Each case is made and solved once, for all backends. */
function lazyCase(operator, [title, make], index) {
  let call, expected;
  const made = () => {
    const given = { opset: [11, 13, 17, 18, 23][index % 5], ...make(seeded(index)) };
    return { ...given, inputs: inputsOf(operator, given) };
  };
  return {
    title,
    call: () => (call ??= made()),
    expected: () => (expected ??= referenceOutputs(operator, call)),
  };
}

function suiteOf(operator, own) {
  const groups = Object.entries(casesOf(operator, own)).filter(([, cases]) => cases.length);
  return [operator, groups.map(([group, cases]) => [group, cases.map((one, at) => lazyCase(operator, one, at))])];
}

const suites = await Promise.all(
  [...new Set([...operators, ...kernelOperators])].map(async (operator) => suiteOf(operator, await casesFor(operator))),
);

const ofType = (type, cases) => cases.filter(({ call }) => call().inputs.Q.type === type);

async function assertConforms(backend, operator, cases) {
  const failures = cases.length ? [] : ['there is no such case'];
  for (const { title, call, expected } of cases) {
    try {
      const tolerance = call().tolerance ?? tolerances[call().inputs.Q.type];
      const actual = await outputsOn(backend, operator, call());
      for (const [name, tensor] of Object.entries(expected())) assertClose(actual[name], tensor, tolerance, name);
    } catch (error) {
      failures.push(`${title}: ${error.message}`);
    }
  }
  if (failures.length) throw new Error(failures.join('\n'));
}

/** For an operator that is not listed, with what its file in `cases/` would export. */
export async function assertOperatorConforms(backend, operator, own) {
  for (const [, cases] of suiteOf(operator, own)[1]) await assertConforms(backend, operator, cases);
}

/**
 * A slow backend may take a `share` of the random cases, and a `functionShare` of all the cases of the operators that
 * are functions over the kernels, or only those of one `functionType`. With `types` it gets a test for each of them,
 * not for each group of cases.
 */
export function describeConformance(backend) {
  const { share = 1, functionShare = 1, functionType, types } = backend;
  describe(`conformance of ${backend.name}`, () => {
    before(function () {
      return backend.prepare?.(this);
    });
    for (const [operator, groups] of suites) {
      const hasKernel = kernelOperators.includes(operator);
      if (!hasKernel && !functionShare) continue;
      const taken = (group, all) => {
        const cases = !hasKernel && functionType ? ofType(functionType, all) : all;
        return cases.slice(0, Math.ceil(cases.length * (hasKernel ? (group === drawn ? share : 1) : functionShare)));
      };
      const test = (title, choose) =>
        it(`${operator.name}: ${title}`, () => assertConforms(backend, operator, choose()));
      if (!types) for (const [group, cases] of groups) test(group, () => taken(group, cases));
      for (const type of types ?? [])
        test(type, () => groups.flatMap(([group, all]) => taken(group, ofType(type, all))));
    }
  });
}

/** A quick check, on a few of the random cases. */
export function assertFirstCasesConform(backend, operator, count) {
  const [, groups] = suites.find(([listed]) => listed === operator);
  return assertConforms(backend, operator, Object.fromEntries(groups)[drawn].slice(0, count));
}
