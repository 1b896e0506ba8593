import assert from 'node:assert/strict';
import * as ort from 'onnxruntime-node';
import { useSessions } from './fixtures.js';
import { arithmetic, build, filled, floats } from './models.js';

const samples = {
  float32: Float32Array.of(1.5, -Infinity, NaN),
  float64: Float64Array.of(1e300, -0, 0.1),
  // The stock binding fails on float16 inputs where Node has Float16Array.
  ...(!globalThis.Float16Array && { float16: Uint16Array.of(0x3c00, 0xc000, 0x7bff) }),
  int8: Int8Array.of(-128, 0, 127),
  uint8: Uint8Array.of(0, 1, 255),
  int16: Int16Array.of(-32768, 0, 32767),
  uint16: Uint16Array.of(0, 1, 65535),
  int32: Int32Array.of(-(2 ** 31), 0, 7),
  uint32: Uint32Array.of(0, 1, 2 ** 32 - 1),
  int64: BigInt64Array.of(-(2n ** 63n), 0n, 2n ** 63n - 1n),
  uint64: BigUint64Array.of(0n, 1n, 2n ** 64n - 1n),
  bool: Uint8Array.of(1, 0, 1),
  string: ['', 'naïve', '注意 🙂'],
};

const identity = (type, dims) => build((b) => b.output('y', b.input('x', type, dims)));

describe('Node runtime: tensors', () => {
  const { open, openBoth } = useSessions();

  async function assertLikeStock(model, feeds, ...rest) {
    const [session, stock] = await openBoth(model);
    for (const key of ['inputNames', 'outputNames', 'inputMetadata', 'outputMetadata']) {
      assert.deepEqual(session[key], stock[key]);
    }
    const outputs = await session.run(feeds, ...rest);
    assert.deepEqual(Object.entries(outputs), Object.entries(await stock.run(feeds, ...rest)));
    return outputs;
  }

  for (const [type, data] of Object.entries(samples)) {
    it(`passes ${type} vectors, scalars and empty tensors as stock does`, async () => {
      for (const [length, dims] of [
        [3, [3]],
        [1, []],
        [0, [2, 0]],
      ]) {
        await assertLikeStock(identity(type, dims), { x: new ort.Tensor(type, data.slice(0, length), dims) });
      }
    });
  }

  it('takes Float16Array where Node has it', async function () {
    if (!globalThis.Float16Array) this.skip();
    const x = new ort.Tensor('float16', globalThis.Float16Array.of(1.5, -2));
    const model = build((b) => b.output('y', b.input('x', 'float16', [2]).cast('float32').mul(2).cast('float16')));
    assert.deepEqual((await (await open(model)).run({ x })).y.data, globalThis.Float16Array.of(3, -4));
  });

  it('packs two 4-bit elements in a byte', async () => {
    const model = build((b) => {
      const x = b.op('DequantizeLinear', [b.input('x', 'int4', [3]), b.scalar(1)], {}, 'float32');
      b.output('plain', x);
      b.output('packed', b.op('QuantizeLinear', [x.mul(x), b.scalar(1)], { output_dtype: 21 }, 'uint4'));
    }, 21);
    const { plain, packed } = await (await open(model)).run({ x: new ort.Tensor('int4', Uint8Array.of(0xe1, 3), [3]) });
    assert.deepEqual([...plain.data], [1, -2, 3]);
    assert.deepEqual([packed.type, packed.data.length, packed.data[0], packed.data[1] & 15], ['uint4', 2, 0x41, 9]);
  });

  it('describes named, unnamed and fixed dimensions as stock does', async () => {
    await assertLikeStock(identity('float32', ['batch', undefined, 2]), { x: floats([1, 2], [1, 1, 2]) });
  });

  it('describes a sequence output, and runs if it is not fetched', async () => {
    const model = build((b) => {
      const x = b.input('x', 'float32', [1]);
      b.output('y', x.add(1));
      const { name } = b.op('SequenceConstruct', [x]);
      b.model.proto.graph.output.push({ name });
    });
    await assertLikeStock(model, { x: floats([1]) }, ['y']);
    await assert.rejects((await open(model)).run({ x: floats([1]) }), /not a tensor/);
  });

  it('reads views into ordinary, shared and resizable buffers', async () => {
    const session = await open(arithmetic);
    for (const buffer of [new ArrayBuffer(16), new SharedArrayBuffer(16), new ArrayBuffer(16, { maxByteLength: 32 })]) {
      new Float32Array(buffer).set([1, 2, 3, 4]);
      const { double } = await session.run({ x: new ort.Tensor(new Float32Array(buffer, 4, 2)) });
      assert.deepEqual([...double.data], [4, 6]);
    }
  });

  it('gives a large input that is also an output its own memory', async () => {
    const model = build((b) => {
      b.input('x', 'float32', ['n']);
      b.model.proto.graph.output.push(b.model.proto.graph.input[0]);
    });
    const x = filled(100_000, 1);
    const outputs = await assertLikeStock(model, { x });
    x.data.fill(2);
    assert.deepEqual(outputs.x, filled(100_000, 1));
  });

  it('keeps a large weight that is also an output safe from writes', async () => {
    const model = build((b) => {
      b.weight('w', filled(100_000, 1));
      b.model.proto.graph.output.push({ name: 'w', type: { tensorType: { elemType: 1 } } });
    });
    const session = await open(model);
    (await session.run({})).w.data.fill(2);
    assert.deepEqual((await session.run({})).w, filled(100_000, 1));
  });

  it('fetches by name as stock does', async () => {
    for (const fetches of [['next'], ['next', 'double'], { next: null }]) {
      await assertLikeStock(arithmetic, { x: floats([1, 2]), unused: floats([0]) }, fetches);
    }
  });

  it('fills preallocated outputs, and refuses those that do not fit', async () => {
    const session = await open(arithmetic);
    const [x, next] = [floats([1, 2]), floats([0, 0])];
    assert.deepEqual(await session.run({ x }, { next, double: null }), {
      double: floats([2, 4]),
      next: floats([2, 3]),
    });
    assert.deepEqual([...next.data], [2, 3]);
    await assert.rejects(session.run({ x }, { next: floats([0]) }), /'next' is float32\[2\].* is float32\[1\]/);
  });

  it('names what is wrong with an input, and carries on', async () => {
    const session = await open(arithmetic);
    const detached = floats([1]);
    structuredClone(detached.data.buffer, { transfer: [detached.data.buffer] });
    for (const [x, message] of [
      [null, /'x' must be a Tensor/],
      [detached, /transferred/],
      [{ type: 'float32', dims: [9], data: new Float32Array(2) }, /has 2 elements/],
      [{ type: 'float32', dims: [-1], data: new Float32Array(1) }, /dims of 'x'/],
      [{ type: 'float32', dims: [1], data: new Int8Array(1) }, /Float32Array/],
      [{ type: 'string', dims: [1], data: [1] }, /array of strings/],
      [new ort.Tensor(Int32Array.of(1)), /Unexpected input data type/],
      [floats([1], [1, 1]), /Invalid rank for input: x/],
    ]) {
      await assert.rejects(session.run({ x }), message);
    }
    assert.deepEqual((await session.run({ x: floats([1]) })).next, floats([2]));
  });
});
