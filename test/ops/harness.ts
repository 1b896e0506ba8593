// Runs any operator on any backend against its reference. A backend is `{ name, run(model, feeds) }`.
import { ModelBuilder, operators } from '../../index.js';
import { resolveAttributes } from '../../ops/attributes.js';
import { callWithState } from '../../ops/call.js';
import { at } from '../../ops/reference/attention.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { drawCase, edgeCases } from './cases/shared.js';

const randomCases = 60;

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

/** A model of one node, and its feeds. Sizes are dynamic, as they are in rewritten models. */
export function modelOf(operator, call) {
  const [inputs, { attributes = {}, opset = 17 }] = [inputsOf(operator, call), call];
  const b = new ModelBuilder(opset);
  const isPacked = (name) => (attributes.packed ?? '').includes(name.toLowerCase());
  const given = Object.entries(inputs).filter(([, x]) => x);
  const feeds = Object.fromEntries(given.map(([name, x]) => [name, isPacked(name) ? swapped(x) : x]));
  const unknown = (dims) => dims.map(() => undefined);
  const values = given.map(([name, x]) => [name, b.input(name, x.type, unknown(x.dims))]);
  const outputs = callWithState(operator, Object.fromEntries(values), attributes);
  b.output('O', outputs.O, unknown(inputs.Q.dims));
  for (const { input, output } of operator.state?.tensors ?? []) {
    if (inputs[input]) b.output(output, outputs[output], unknown(inputs[input].dims));
  }
  return { model: b.finish(), feeds };
}

/** Every output by name, with `O` as `[batch, heads, queries, channels]`. */
export async function outputsOn(backend, operator, call) {
  const { model, feeds } = modelOf(operator, call);
  const outputs = await backend.run(model, feeds);
  return call.attributes?.packed?.includes('o') ? { ...outputs, O: swapped(outputs.O) } : outputs;
}

function referenceOutputs(operator, call) {
  const [inputs, values, { state }] = [inputsOf(operator, call), valuesOf(operator, call), operator];
  return inputs[state?.tensors[0].input] ? state.reference(inputs, values) : { O: operator.reference(inputs, values) };
}

export const runOn = async (backend, operator, call) => (await outputsOn(backend, operator, call)).O;
export const referenceOf = (operator, call) => referenceOutputs(operator, call).O;

/** `cases/flash-attn.ts` has those of FlashAttn, and so on. */
async function casesOf({ name }) {
  const file = name.replace(/(?<=.)(?=[A-Z][a-z])/g, '-').toLowerCase();
  const { settings, vary, named } = await import(`./cases/${file}.js`);
  const edges = settings.flatMap((own) =>
    Object.entries(edgeCases).map(([title, make]) => {
      const withSettings = (random) => {
        const call = make(random);
        return { ...call, attributes: { ...call.attributes, ...own } };
      };
      return [`${title} ${JSON.stringify(own)}`, withSettings];
    }),
  );
  const drawn = Array.from({ length: randomCases }, (_, seed) => [`seed ${seed}`, () => drawCase(seed, vary)]);
  return {
    'awkward sizes, layouts and masks': drawn,
    'degenerate input': edges,
    'its own hard cases': Object.entries(named),
  };
}

/** Each case is made and solved once, for all backends. */
function solved(operator, [title, make], index) {
  let known;
  return () => {
    if (known) return known;
    const call = { opset: [11, 13, 17, 18, 23][index % 5], ...make(seeded(index)) };
    call.inputs = inputsOf(operator, call);
    return (known = { title, call, expected: referenceOutputs(operator, call) });
  };
}

const suites = await Promise.all(
  operators.map(async (operator) => ({
    operator,
    groups: Object.entries(await casesOf(operator)).map(([group, cases]) => [
      group,
      cases.map((one, index) => solved(operator, one, index)),
    ]),
  })),
);

export function describeConformance(backend) {
  describe(`conformance of ${backend.name}`, () => {
    before(function () {
      return backend.prepare?.(this);
    });
    for (const { operator, groups } of suites) {
      for (const [group, cases] of groups) {
        it(`${operator.name}: ${group}`, async () => {
          const failures = [];
          for (const { title, call, expected } of cases.map((solve) => solve())) {
            try {
              const tolerance = call.tolerance ?? tolerances[call.inputs.Q.type];
              const actual = await outputsOn(backend, operator, call);
              for (const name of Object.keys(expected)) assertClose(actual[name], expected[name], tolerance, name);
            } catch (error) {
              failures.push(`${title}: ${error.message}`);
            }
          }
          if (failures.length) throw new Error(failures.join('\n'));
        });
      }
    }
  });
}
