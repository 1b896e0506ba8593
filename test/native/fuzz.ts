// Runs spoilt calls on a library, and reports each as a line of JSON. scripts/fuzz/kernels.ts starts and watches it.
import { writeSync } from 'node:fs';
import { inspect } from 'node:util';
import { typeOfCode } from '../../builder/onnx/element-type.js';
import { mapValues } from '../../common/records.js';
import { product } from '../../builder/onnx/tensor.js';
import { kernelOperators } from '../../ops/kernels.js';
import { withLibrary } from '../cuda/backend.js';
import { drawCase } from '../ops/cases/shared.js';
import { casesFor, modelOf } from '../ops/harness.js';
import { seeded } from '../support/random.js';
import { mutate } from './mutations.js';
import { runRaw } from './raw-call.js';

const { library, seed, first, end, freshByte } = JSON.parse(process.argv[2]);
const mutantsOfACase = 10;
const randomFor = (index) => seeded(seed * 1_000_003 + index);
// Without its arena, ORT gives each output a block of its own, which the sanitizer guards.
const options = { ...withLibrary(library), intraOpNumThreads: 1, enableCpuMemArena: false, enableMemPattern: false };

/** A small conformance case, as a raw call. */
async function validCall(number) {
  const [operator, random] = [kernelOperators[number % kernelOperators.length], randomFor(-1 - number)];
  const { vary, draw = (seed) => drawCase(seed, vary), named } = await casesFor(operator);
  const isSmall = ({ inputs: { Q, K } }) => product(Q.dims) * K.dims[2] < 2 ** 20;
  let call;
  do call = random.uniform() < 0.6 ? draw(random.integer(0, 1e6)) : random.pick(Object.values(named))(random);
  while (!isSmall(call));

  const settings = Object.entries(call.attributes ?? {}).filter(([name, x]) => name !== 'packed' && x !== undefined);
  const { model, feeds } = modelOf(operator, { inputs: call.inputs, attributes: Object.fromEntries(settings) });
  const typed = ([name, x]) => [name, operator.attributes[name].kind === 'float' ? { float: x } : x];
  const outputs = model.proto.graph.output.map(({ type }) => typeOfCode(type.tensorType.elemType));
  return { operator, inputs: feeds, attributes: Object.fromEntries(settings.map(typed)), outputs };
}

const isUnwritten = ({ data }) =>
  Buffer.from(data.buffer, data.byteOffset, data.byteLength).includes(Buffer.alloc(4, freshByte));

async function outcomeOf(call) {
  try {
    const outputs = await runRaw(call, options);
    return outputs.some(isUnwritten) ? { fault: 'part of an output was never written' } : { outcome: 'results' };
  } catch ({ message }) {
    const [, reason] = message.split(new RegExp(`(?<!\\S)${call.operator.name}: `));
    if (!reason) return { outcome: "ONNX Runtime's errors", message };
    return /\bmust\b/.test(reason)
      ? { outcome: "the kernels' errors", message }
      : { fault: `unclear error: ${reason}` };
  }
}

const report = (line) => writeSync(1, `${JSON.stringify(line)}\n`);

// A library that does not load would make every call one of ONNX Runtime's errors, and so pass.
await runRaw(await validCall(0), options);

let valid;
for (let index = first; index < end; index++) {
  if (!valid || index % mutantsOfACase === 0) valid = await validCall(Math.floor(index / mutantsOfACase));
  const { call, changes } = mutate(randomFor(index), valid);
  const inputs = mapValues(call.inputs, ({ type, dims }) => `${type}[${dims}]`);
  const parts = inspect(
    { ...inputs, ...call.attributes, outputs: call.outputs },
    { breakLength: Infinity, maxStringLength: 40 },
  );
  report({ index, title: `${call.operator.name} after ${changes.join(', ')}: ${parts}` });
  report(await outcomeOf(call));
}
