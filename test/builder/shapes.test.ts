import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { valueInfo } from '../../builder/builder.js';
import { Inference } from '../../builder/shapes/inference.js';
import { add, divideExactly, equal, multiply, substitute, symbol, symbolsOf } from '../../builder/shapes/symbolic.js';
import { Model, ModelBuilder } from '../../index.js';
import { run } from '../support/run.js';

describe('symbolic sizes', () => {
  const [a, b] = [symbol('a'), symbol('b')];

  it('divide exactly or not at all', () => {
    assert.ok(equal(divideExactly(multiply(add(a, b), add(a, 2), 6), multiply(add(b, a), 3)), add(a, a, 4)));
    assert.equal(divideExactly(add(multiply(a, 4), 2), 4), undefined);
    assert.equal(divideExactly(multiply(a, b), add(a, 1)), undefined);
    assert.equal(divideExactly(a, 0), undefined);
  });
});

describe('inference', () => {
  it('folds constants through shapes, and keeps apart axes that only share a name', () => {
    const b = new ModelBuilder();
    const [x, y] = ['x', 'y'].map((name) => b.input(name, 'float32', ['batch', 'n', 32]));
    const heads = x.reshape([x.dim(0), x.dim(1), -1, 8]);
    const scale = heads.dim(2).cast('float32').apply('Sqrt').apply('Reciprocal');
    const inference = Inference.of(b.finish().graph);
    assert.equal(inference.scalar(scale.name), 0.5);
    assert.deepEqual(
      inference.facts(heads.name).dims.map((size) => inference.symbols.describe(size)),
      ['batch', 'n', 4, 8],
    );
    const [inX, inY] = [x, y].map(({ name }) => inference.facts(name).dims[1]);
    assert.ok(!equal(inX, inY) && inference.same(inX, inY));
  });

  it('agrees with ORT on the type, shape and folded elements of every value in the exported models', async () => {
    const folder = new URL('../fixtures/exports/', import.meta.url);
    let checked = 0;
    for (const file of readdirSync(folder).filter((name) => name.endsWith('.onnx'))) {
      const model = Model.decode(readFileSync(new URL(file, folder)));
      const { inputs } = JSON.parse(readFileSync(new URL(file.replace(/onnx$/, 'json'), folder), 'utf8')).cases.at(-1);
      const inference = Inference.of(model.graph);
      const names = model.graph.nodes
        .flatMap((node) => node.output)
        .filter((name) => name && inference.facts(name).type);
      model.proto.graph.output = names.map((name) => valueInfo(name, inference.facts(name).type));
      const actual = { ...inputs, ...(await run(model, inputs, { graphOptimizationLevel: 'disabled' })) };

      // A symbol takes the value that it has where it first stands alone.
      const values = new Map();
      const agree = (size, truth, name) => {
        const [only] = symbolsOf(size);
        if (only && equal(size, symbol(only)) && !values.has(only)) values.set(only, truth);
        const claimed = substitute(size, (other) => values.get(other));
        if (typeof claimed !== 'number') return;
        assert.ok(
          claimed === truth || Math.abs(claimed - truth) <= 1e-3 * Math.abs(truth) * !Number.isInteger(truth),
          `${file} ${name}: ${claimed} is not ${truth}`,
        );
        checked++;
      };
      for (const name of [...Object.keys(inputs), ...names]) {
        const { dims = actual[name].dims, data = [] } = inference.facts(name);
        assert.equal(dims.length, actual[name].dims.length, `${file} ${name}`);
        dims.forEach((size, axis) => agree(size, actual[name].dims[axis], name));
        data.forEach((element, at) => agree(element, Number(actual[name].data[at]) + 0, name));
      }
    }
    assert.ok(checked > 10000);
  });
});
