// What every operator promises, whatever it computes.
import assert from 'node:assert/strict';
import { mapValues } from '../../common/records.js';
import { callOperator, FlashAttn, GroupSoftmax, ModelBuilder, operators } from '../../index.js';
import { kernelOperators } from '../../ops/kernels.js';
import { at } from '../../ops/shared/reference/attention.js';
import { cpu, portable } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { asBias, padding, qkv } from './cases/shared.js';
import { casesFor, modelOf, runOn } from './harness.js';

/** Some tokens of one batch entry. */
const part = (x, entry, first, count) =>
  tensor(x.type, [1, x.dims[1], count, x.dims[3]], (_b, h, t, c) => at(x, entry, h, first + t, c));

for (const operator of operators) {
  const { typical: attributes } = await casesFor(operator);
  if (!attributes) continue;
  describe(operator.name, () => {
    const inputs = qkv(seeded(3), { batch: 2, heads: 4, keyHeads: 2, queries: 700, channels: 16 });

    it('gives the same bits on any number of threads', async () => {
      const results = [];
      for (const threads of [1, 2, 5])
        results.push(await runOn(cpu(undefined, threads), operator, { inputs, attributes }));
      for (const result of results.slice(1)) assert.deepEqual(result, results[0]);
    });

    const mask = padding([300, -200], 700);
    const padded = operator.inputs.includes('bias') ? { bias: asBias(mask) } : { mask };
    for (const backend of operator.inputs.includes('mask') ? [portable, cpu()] : []) {
      it(`gives a padded batch entry what it would get alone, on ${backend.name}`, async () => {
        const both = await runOn(backend, operator, { inputs: { ...inputs, ...padded }, attributes });
        for (const [entry, first, count] of [
          [0, 0, 300],
          [1, 500, 200],
        ]) {
          const alone = await runOn(backend, operator, {
            inputs: mapValues(inputs, (x) => part(x, entry, first, count)),
            attributes,
          });
          assertClose(part(both, entry, first, count), alone, 1e-5);
        }
      });
    }

    if (!kernelOperators.includes(operator)) return;

    it("has the definition's defaults in its kernel, for nodes written by hand", async () => {
      const { model, feeds } = modelOf(operator, { inputs });
      const expected = await cpu().run(model, feeds);
      model.graph.nodes[0].attribute = [];
      assert.deepEqual(await cpu().run(model, feeds), expected);
    });

    it('names the input whose shape is wrong at run time', async () => {
      const random = seeded(4);
      const good = qkv(random, { heads: 4, queries: 5 });
      for (const [wrong, message] of [
        [{ K: random.floats([1, 4, 5, 7]) }, /channel count of K must be Q's 8, but is 7/],
        [{ V: random.floats([1, 4, 6, 8]) }, /token count of V must be K's 5, but is 6/],
        [{ K: random.floats([1, 3, 5, 8]) }, /head count of K must be a divisor of Q's 4, but is 3/],
        [{ Q: random.floats([2, 4, 5, 8]), V: random.floats([3, 4, 5, 8]) }, /batch size of V must be 1 or 2/],
        [{ bias: random.floats([5, 4]) }, /bias must be broadcastable to \[batch, 4, 5, 5\]/],
      ]) {
        if (wrong.bias && !operator.inputs.includes('bias')) continue;
        await assert.rejects(runOn(cpu(), operator, { inputs: { ...good, ...wrong } }), message);
      }
    });
  });
}

describe('callOperator', () => {
  const call = (operator, settings, type = 'float32', more = () => ({})) => {
    const b = new ModelBuilder();
    const x = b.input('x', type, [1, 1, 'n', 4]);
    callOperator(operator, { Q: x, K: x, V: x, ...more(x) }, settings);
    return { b, x };
  };

  it('refuses unknown attributes, values out of range, unknown inputs and other types', () => {
    assert.throws(() => call(GroupSoftmax, { group: 3 }), /no attribute "group"; try groups, iterations/);
    assert.throws(() => call(GroupSoftmax, { groups: 2.5 }), /groups must be an integer, 1 to 4096, not "2.5"/);
    assert.throws(() => call(GroupSoftmax, { groups: '' }), /groups must be/);
    assert.throws(() => call(GroupSoftmax, { epsilon: 0.5 }), /epsilon must be 0 or above 1/);
    assert.throws(() => call(GroupSoftmax, { metric: 'cosine' }), /metric must be queries or euclidean/);
    assert.throws(() => call(GroupSoftmax, {}, 'float32', (x) => ({ offset: x })), /has no input "offset"/);
    assert.throws(() => call(FlashAttn, {}, 'float64'), /float32 or all float16, not float64/);
  });

  it('refuses a number that leaves its range as a float32', () => {
    for (const name of ['scale', 'softcap', 'mask_value'])
      assert.throws(() => call(FlashAttn, { [name]: 1e39 }), new RegExp(`${name} must be`));
  });

  it('refuses a missing operand, and a mask of numbers', () => {
    assert.throws(() => call(FlashAttn, {}, 'float32', () => ({ Q: undefined })), /needs the input "Q"/);
    assert.throws(() => call(FlashAttn, {}, 'float32', (x) => ({ mask: x })), /mask must be bool, not float32/);
  });

  it('stores one body for equal calls, and another for a different one', () => {
    const { b, x } = call(FlashAttn, { causal: 1 });
    const y = x.mul(2);
    callOperator(FlashAttn, { Q: y, K: y, V: y }, { causal: 1 });
    assert.equal(b.model.proto.functions.length, 1);
    callOperator(FlashAttn, { Q: x, K: x, V: x });
    assert.equal(b.model.proto.functions.length, 2);
  });
});
