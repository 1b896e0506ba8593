// The last part of `npm run freeze`: adds a plan of format 2, with a site in a function and one in each branch of an If.
import '../support/environment.js';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { inspect, Model, ModelBuilder } from '../../index.js';
import { makePlan, savePlan } from '../../tune/plan.js';
import { pathOf } from './stored.js';

function withBranches() {
  const b = new ModelBuilder();
  const x = b.input('x', 'float32', [1, 2, 'tokens', 4]);
  const attend = (scale) => () =>
    x
      .matmul(x.transpose(0, 1, 3, 2))
      .mul(scale)
      .softmax()
      .matmul(x);
  b.output('y', b.branch(x.dim(2).greater(8), attend(0.5), attend(0.25)));
  return b.finish();
}

const withFunctions = () => Model.decode(readFileSync(pathOf('../fixtures/exports/functions-ts16-eager.onnx')));

mkdirSync(pathOf('plan-2'), { recursive: true });
for (const [name, make] of Object.entries({ branches: withBranches, functions: withFunctions })) {
  if (existsSync(pathOf(`plan-2/${name}.onnx`))) continue;
  const model = make();
  const { sites } = inspect(model);
  const last = sites.length - 1;
  const plan = makePlan(model, new Map([[last, { op: 'FlashAttn', set: { precision: 'int8' } }]]));
  writeFileSync(pathOf(`plan-2/${name}.onnx`), model.encode());
  writeFileSync(pathOf(`plan-2/${name}.json`), `${JSON.stringify({ nodes: [sites[last].node] })}\n`);
  await savePlan(plan, pathOf(`plan-2/${name}.plan.json`));
  console.log(`Added plan-2/${name}.`);
}
