import assert from 'node:assert/strict';
import { gelu, layerNorm, linear, mergeHeads, ModelBuilder, splitHeads } from '../../builder/index.js';
import { seeded } from '../support/random.js';
import { assertClose, run } from '../support/run.js';

const vector = (data, type = 'float32') => ({ type, dims: [data.length], data });

function encoderLayer(opset) {
  const random = seeded(1);
  const b = new ModelBuilder(opset);
  const w = (name, ...dims) => b.weight(name, random.floats(dims, 0.3));

  const x = b.input('x', 'float32', ['batch', 'tokens', 16]);
  const [q, k, v] = ['q', 'k', 'v'].map((name) => splitHeads(linear(x, w(name, 16, 16)), 2));
  const weights = q.matmul(k.transpose(0, 1, 3, 2)).softmax();
  const mixed = layerNorm(x.add(mergeHeads(weights.matmul(v))), w('gain', 16), w('shift', 16));
  b.output('y', mixed.add(linear(gelu(linear(mixed, w('up', 16, 32))), w('down', 32, 16), w('bias', 16))));
  return b.finish();
}

describe('builder', () => {
  it('builds the same transformer layer at every opset', async () => {
    const x = seeded(2).floats([2, 5, 16]);
    const expected = await run(encoderLayer(17), { x });
    assert.deepEqual(expected.y.dims, [2, 5, 16]);
    for (const opset of [11, 12, 13, 18, 23]) assertClose((await run(encoderLayer(opset), { x })).y, expected.y, 1e-5);
  });

  it('computes what its methods say', async () => {
    const b = new ModelBuilder(11);
    const x = b.input('x', 'float32', ['n']);
    b.output('clipped', x.lessOrEqual(2).where(x, -Infinity));
    b.output('tail', x.slice(0, 1).mul(b.range(x.dim(0).sub(1)).cast('float32')));
    b.output('gelu', gelu(x.gather(0)));
    const outputs = await run(b.finish(), { x: vector([1, 2, 3]) });
    assert.deepEqual([...outputs.clipped.data], [1, 2, -Infinity]);
    assert.deepEqual([...outputs.tail.data], [0, 3]);
    assert.ok(Math.abs(outputs.gelu.data[0] - 0.841345) < 1e-6);
  });

  it('shares equal computations, and tells infinities apart', () => {
    const b = new ModelBuilder();
    const x = b.input('x', 'float32', [1]);
    assert.equal(x.add(1), x.add(1));
    assert.notEqual(x.add(Infinity), x.add(-Infinity));
  });

  it('lets an output be used further, and be an output twice', async () => {
    const b = new ModelBuilder();
    const doubled = b.input('x', 'float32', [1]).mul(2);
    b.output('first', doubled);
    b.output('second', doubled);
    b.output('third', doubled.add(1));
    const outputs = await run(b.finish(), { x: vector([2]) });
    assert.deepEqual(
      Object.values(outputs).map((output) => output.data[0]),
      [4, 4, 5],
    );
  });

  it('keeps what a branch makes inside it', async () => {
    const b = new ModelBuilder();
    const x = b.input('x', 'float32', [1]);
    const chosen = b.branch(
      x.greater(0),
      () => x.mul(10),
      () => x,
    );
    b.output('y', chosen.add(x.mul(10)));
    const model = b.finish();
    assert.equal((await run(model, { x: vector([1]) })).y.data[0], 20);
    assert.equal((await run(model, { x: vector([-1]) })).y.data[0], -11);
  });

  it('refuses a float where an integer attribute is meant, and data of the wrong length', () => {
    const b = new ModelBuilder();
    assert.throws(() => b.input('x', 'float32', [1]).apply('Elu', [], { alpha: 0.5 }), /\{ float: 0.5 \}/);
    assert.throws(() => b.weight('w', { type: 'float32', dims: [2, 2], data: [1] }), /needs 4 values, not 1/);
  });
});
