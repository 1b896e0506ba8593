// The second half of `npm run freeze`: adds a model of format 2 for each operator that has none.
import '../support/environment.js';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { mapValues } from '../../common/records.js';
import { ModelBuilder, operators } from '../../index.js';
import { callOperator, callWithState } from '../../ops/core/call.js';
import { casesFor, modelOf, referenceOutputs } from '../ops/harness.js';
import { seeded } from '../support/random.js';
import { calls, paddedTokens } from './calls.js';
import { findingsOf, pathOf } from './stored.js';

/** Calls the operator twice, with two portable bodies. If a runtime confuses them, `again` has its axes swapped. */
function twoBodies(operator, attributes, feeds) {
  const b = new ModelBuilder();
  const unknown = ({ dims }) => dims.map(() => undefined);
  const inputs = mapValues(feeds, (x, name) => b.input(name, x.type, unknown(x)));
  const again = callOperator(operator, inputs, { ...attributes, packed: 'o' }).transpose(0, 2, 1, 3);
  for (const [name, value] of Object.entries({ ...callWithState(operator, inputs, attributes), again })) {
    b.output(name, value);
  }
  return b.finish();
}

/** The outputs are the reference's. */
async function storeOperator(operator, path) {
  const random = seeded(3);
  const tokens = paddedTokens(random);
  const [attributes, more] = calls[operator.name]?.(random, tokens) ?? [(await casesFor(operator)).typical];
  const call = { attributes, inputs: { ...tokens, ...more } };
  const { model: single, feeds } = modelOf(operator, call);
  const expected = referenceOutputs(operator, call);

  const hasLayouts = 'packed' in operator.attributes;
  const model = hasLayouts ? twoBodies(operator, attributes, feeds) : single;
  const outputs = hasLayouts ? { ...expected, again: expected.O } : expected;
  const facts = { inputs: feeds, outputs, findings: findingsOf(model) };
  const toFloat32Digits = (_, x) => (typeof x === 'number' ? Number(x.toPrecision(9)) : x);
  writeFileSync(`${path}.onnx`, model.encode());
  writeFileSync(`${path}.json`, `${JSON.stringify(facts, toFloat32Digits)}\n`);
}

mkdirSync(pathOf('format-2'), { recursive: true });
for (const operator of operators) {
  const path = pathOf(`format-2/${operator.name}`);
  if (existsSync(`${path}.onnx`)) continue;
  await storeOperator(operator, path);
  console.log(`Added format-2/${operator.name}.`);
}
