// `npm run freeze`: adds what is new to the snapshot of the API and to the stored models.
import '../support/environment.js';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { FlashAttn, GroupSoftmax, ModelBuilder, operators, rewrite, VQAttn } from '../../index.js';
import { at } from '../../ops/reference/attention.js';
import { makePlan, savePlan } from '../../tune/plan.js';
import { casesFor, modelOf, referenceOf, referenceOutputs } from '../ops/harness.js';
import { seeded } from '../support/random.js';
import { mapped } from '../support/tensors.js';
import { apiFile, presentApi, storedApi } from './api.js';
import { calls, paddedTokens } from './calls.js';
import { findingsOf, pathOf } from './stored.js';

/** Nine digits tell all float32 numbers apart. */
const shortened = (_, x) => (typeof x === 'number' ? Number(x.toPrecision(9)) : x);

function store(name, model, facts) {
  mkdirSync(dirname(pathOf(name)), { recursive: true });
  writeFileSync(pathOf(`${name}.onnx`), model.encode());
  writeFileSync(pathOf(`${name}.json`), `${JSON.stringify(facts, shortened)}\n`);
  console.log(`Added ${name}.`);
}

/** Padded attention in standard nodes, with a site for each output. */
function original(outputs) {
  const b = new ModelBuilder();
  const dims = ['batch', 2, 'tokens', 4];
  const [Q, K, V] = [...'QKV'].map((name) => b.input(name, 'float32', dims));
  const mask = b.input('mask', 'bool', ['batch', 1, 1, 'tokens']);
  for (const [name, scale] of Object.entries(outputs)) {
    const scores = Q.matmul(K.transpose(0, 1, 3, 2)).mul(scale);
    b.output(name, mask.where(scores, -Infinity).softmax().matmul(V), dims);
  }
  return b.finish();
}

/** A drop-in's model is rewritten, and another's built. The outputs are the reference's. */
async function storeOperator(operator) {
  const [random, { name: op, needsTraining, suits }] = [seeded(1), operator];
  const plain = paddedTokens(random);
  const [attributes, more] = calls[op]?.(random, plain) ?? [(await casesFor(operator)).typical];
  const call = { attributes, inputs: { ...plain, ...more } };
  const outputs = referenceOutputs(operator, call);
  if (needsTraining || suits) {
    const { model, feeds } = modelOf(operator, call);
    return store(`models/${op}`, model, { inputs: feeds, outputs, findings: findingsOf(model) });
  }
  const { Q, K, V, mask, ...fitted } = call.inputs;
  const { model } = rewrite(original({ O: 0.5 }), { op, set: attributes, fitted: { 0: fitted } });
  const inputs = { Q, K, V, mask };
  const exact = referenceOutputs(FlashAttn, { inputs });
  store(`models/${op}`, model, { inputs, outputs, findings: findingsOf(model), exact });
}

/** With a fitted tensor, and an operator for only one of the heads. */
async function storePlan() {
  const random = seeded(2);
  const [model, inputs, fitted] = [
    original({ A: 0.5, B: 0.25 }),
    paddedTokens(random),
    { codebook: random.floats([2, 4, 4]) },
  ];
  const choices = [
    { op: 'VQAttn', set: { codes: 4 }, fitted },
    { op: 'GroupSoftmax', set: { groups: 4 }, heads: [1] },
  ];
  const A = referenceOf(VQAttn, { inputs: { ...inputs, ...fitted }, attributes: { codes: 4 } });
  const byHead = [
    referenceOf(FlashAttn, { inputs, attributes: { scale: 0.25 } }),
    referenceOf(GroupSoftmax, { inputs, attributes: { scale: 0.25, groups: 4 } }),
  ];
  const B = mapped(A, (_, b, h, t, c) => at(byHead[h], b, h, t, c));
  store('plan/original', model, { inputs, outputs: { A, B } });
  await savePlan(makePlan(model, new Map(choices.entries())), pathOf('plan/plan.json'));
}

writeFileSync(apiFile, `${[...new Set([...storedApi(), ...presentApi()])].sort().join('\n')}\n`);
for (const operator of operators)
  if (!existsSync(pathOf(`models/${operator.name}.onnx`))) await storeOperator(operator);
if (!existsSync(pathOf('plan/plan.json'))) await storePlan();
