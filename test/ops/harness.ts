// Runs any operator on any backend against its reference. A backend is `{ name, run(model, feeds) }`.
import { callOperator, ModelBuilder, operators } from '../../index.js';
import { resolveAttributes } from '../../ops/attributes.js';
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

/** A model of one node, and its feeds. Sizes are dynamic, as they are in rewritten models. */
export function modelOf(operator, { inputs, attributes = {}, opset = 17 }) {
  const b = new ModelBuilder(opset);
  const isPacked = (name) => (attributes.packed ?? '').includes(name.toLowerCase());
  const given = Object.entries(inputs).filter(([, x]) => x);
  const feeds = Object.fromEntries(given.map(([name, x]) => [name, isPacked(name) ? swapped(x) : x]));
  const unknown = (dims) => dims.map(() => undefined);
  const values = given.map(([name, x]) => [name, b.input(name, x.type, unknown(x.dims))]);
  b.output('O', callOperator(operator, Object.fromEntries(values), attributes), unknown(inputs.Q.dims));
  return { model: b.finish(), feeds };
}

/** The output as `[batch, heads, queries, channels]`. */
export async function runOn(backend, operator, call) {
  const { model, feeds } = modelOf(operator, call);
  const { O } = await backend.run(model, feeds);
  return call.attributes?.packed?.includes('o') ? swapped(O) : O;
}

export function referenceOf(operator, { inputs, attributes = {} }) {
  return operator.reference(inputs, resolveAttributes(operator.name, operator.attributes, attributes));
}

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
    const call = known?.call ?? { opset: [11, 13, 17, 18, 23][index % 5], ...make(seeded(index)) };
    return (known ??= { title, call, expected: referenceOf(operator, call) });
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
              assertClose(await runOn(backend, operator, call), expected, tolerance);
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
