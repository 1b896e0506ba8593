import assert from 'node:assert/strict';
import { fromFloat16Bits, toFloat16Bits } from '../../builder/onnx/float16.js';
import { decodeTensor, encodeTensor } from '../../builder/onnx/tensor.js';
import { Model, ModelBuilder } from '../../index.js';

function small() {
  const b = new ModelBuilder();
  b.output('y', b.input('x', 'float32', [2]).add(b.weight('w', { type: 'float32', dims: [2], data: [1, 2] })));
  return b.finish();
}

/** Field 99 with these three bytes. */
const unknownField = (mark) => Uint8Array.of(0x9a, 0x06, 3, mark, mark, mark);

describe('the codec', () => {
  it('keeps fields that it does not know, at every depth, also in a copy', () => {
    const model = small();
    const { graph } = model.proto;
    const messages = [model.proto, graph, graph.node[0], graph.initializer[0], graph.input[0].type];
    messages.forEach((message, mark) => (message.$unknowns = [unknownField(mark)]));
    const bytes = Buffer.from(model.encode());
    messages.forEach((_, mark) => assert.ok(bytes.includes(unknownField(mark))));
    assert.ok(bytes.equals(Model.decode(bytes).clone().encode()));
  });

  it('says what a file is instead of a model', () => {
    const text = (content) => new TextEncoder().encode(content);
    assert.throws(() => Model.decode(text('')), /empty/);
    assert.throws(
      () => Model.decode(text('version https://git-lfs.github.com/spec/v1\noid sha256:1')),
      /Git LFS pointer/,
    );
    assert.throws(() => Model.decode(text('\uFEFF\n<!DOCTYPE html><html>')), /HTML page/);
    assert.throws(() => Model.decode(text('Entry not found')), /not an ONNX model/);
  });

  it('notices a file cut at any byte', () => {
    const bytes = small().encode();
    for (let end = 1; end < bytes.length; end++) assert.throws(() => Model.decode(bytes.subarray(0, end)), /truncated/);
  });
});

describe('tensors', () => {
  it('round float16 to nearest, ties to even', () => {
    for (let bits = 0; bits < 0x7c00; bits++) {
      const [value, next] = [fromFloat16Bits(bits), fromFloat16Bits(bits + 1)];
      assert.equal(toFloat16Bits(value), bits);
      assert.equal(toFloat16Bits(-value), bits | 0x8000);
      if (next < Infinity) assert.equal(toFloat16Bits((value + next) / 2), bits + (bits & 1));
    }
    assert.deepEqual([1, 65504, 65520, 2 ** -24].map(toFloat16Bits), [0x3c00, 0x7bff, 0x7c00, 1]);
  });

  it('do not wrap the largest int64 around', () => {
    const { rawData } = encodeTensor({ type: 'int64', dims: [2], data: [2 ** 63, -(2 ** 63)] });
    assert.deepEqual([...new BigInt64Array(rawData.buffer)], [2n ** 63n - 1n, -(2n ** 63n)]);
  });

  it('are refused when their data does not fit their shape', () => {
    assert.throws(
      () => decodeTensor({ name: 'w', dataType: 1, dims: [2], rawData: new Uint8Array(7) }),
      /"w" does not fit/,
    );
  });
});
