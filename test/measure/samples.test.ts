import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';
import { zipSync } from 'fflate';
import onnxProto from 'onnx-proto';
import { generateSample } from '../../measure/samples/generate.js';
import { readNpy } from '../../formats/npy.js';
import { readSamples } from '../../measure/samples/read.js';
import { npy, scratchFolder } from '../support/files.js';
import { lfsPointer } from '../tune/support.js';

/** One stored member, with every size and offset in the zip64 records. */
function zip64(name, content) {
  const fields = (widths, ...values) =>
    Buffer.concat(values.map((value, i) => Buffer.from(BigUint64Array.of(BigInt(value)).buffer, 0, +widths[i])));
  const [label, size, far] = [Buffer.from(name), content.length, 0xffffffff];
  const checksum = gzipSync(content).subarray(-8).readUInt32LE();
  const member = Buffer.concat([
    fields('4222444422', 0x04034b50, 45, 0, 0, 0, 0, far, far, label.length, 20),
    label,
    fields('2288', 1, 16, size, size),
    content,
  ]);
  const entry = Buffer.concat([
    fields('4222244442222244', 0x02014b50, 45, 45, 0, 0, 0, checksum, far, far, label.length, 28, 0, 0, 0, 0, far),
    label,
    fields('22888', 1, 24, size, size, 0),
  ]);
  return Buffer.concat([
    member,
    entry,
    fields('4822448888', 0x06064b50, 44, 45, 45, 0, 0, 1, 1, entry.length, member.length),
    fields('4484', 0x07064b50, 0, member.length + entry.length, 1),
    fields('42222442', 0x06054b50, 0, 0, 0xffff, 0xffff, far, far, 0),
  ]);
}

const tensorFile = (fields) => onnxProto.onnx.TensorProto.encode(fields).finish();

describe('reading .npy', () => {
  it('puts Fortran order right', () => {
    const columns = Int8Array.of(0, 6, 2, 8, 4, 10, 1, 7, 3, 9, 5, 11);
    assert.deepEqual([...readNpy(npy('|i1', '2, 3, 2', columns, { fortran: 'True' })).data], [...Array(12).keys()]);
  });

  it('reads big-endian, float16, bool, scalars and version 2', () => {
    const values = (...args) => [...readNpy(npy(...args)).data];
    assert.deepEqual(values('>f4', '1,', Uint8Array.of(0x3f, 0xc0, 0, 0)), [1.5]);
    assert.deepEqual(values('<f2', '2L,', Uint16Array.of(0x3c00, 0xc000)), [1, -2]);
    assert.deepEqual(values('|b1', '2,', Uint8Array.of(1, 0)), [1, 0]);
    assert.deepEqual(values('<i8', '', BigInt64Array.of(2n ** 62n + 1n), { version: 2 }), [2n ** 62n + 1n]);
  });
});

describe('reading samples', () => {
  const { at, write } = scratchFolder();
  const x = { name: 'x', type: 'float32', dims: ['batch', 2] };
  const ids = { name: 'ids', type: 'int64', dims: ['batch', 'tokens'] };
  const expected = {
    x: { type: 'float32', dims: [1, 2], data: Float32Array.of(0.5, 2) },
    ids: { type: 'int64', dims: [1, 3], data: BigInt64Array.of(1n, 2n, 3n) },
  };
  const arrays = {
    'x.npy': npy('<f8', '1, 2', Float64Array.of(0.5, 2)),
    'ids.npy': npy('<i4', '3,', Int32Array.of(1, 2, 3)),
  };
  const plain = { x: { type: 'float32', dims: [1, 2], data: [0.5, 2] }, ids: { dims: [1, 3], data: [1, 2, 3] } };
  const text = JSON.stringify(plain);

  async function read(path, inputs = [x, ids], notify = undefined) {
    const all = [];
    for await (const { feeds } of readSamples(path, inputs, notify)) all.push(feeds);
    return all;
  }

  for (const [form, name, content] of [
    ['stored .npz', 's.npz', zipSync(arrays, { level: 0 })],
    ['compressed .npz', 's.npz', zipSync(arrays)],
    ['JSON', 's.json', text],
    ['JSON with a byte-order mark', 's.json', `\ufeff${text}`],
    ['UTF-16LE', 's.json', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['UTF-16BE without a mark', 's.json', Buffer.from(text, 'utf16le').swap16()],
    ['bare and nested arrays', 's.json', '{"x": [0.5, 2], "ids": {"data": [["1", "2", "3"]]}}'],
    ['a stringified typed array', 's.json', JSON.stringify({ ...plain, x: expected.x })],
    ['an array of samples', 's.json', `[${text}]`],
    ['cases', 's.json', `{"note": "NaN", "cases": [{"inputs": ${text}}]}`],
  ]) {
    it(`reads ${form}`, async () => assert.deepEqual(await read(write(name, content)), [expected]));
  }

  it('gives a lone array to a lone input, also from zip64', async () => {
    for (const path of [write('s.npy', arrays['x.npy']), write('s.npz', zip64('arr_0.npy', arrays['x.npy']))]) {
      assert.deepEqual(await read(path, [x]), [{ x: expected.x }]);
    }
  });

  it('reads a folder with a .npy for each input', async () => {
    for (const [name, content] of Object.entries(arrays)) write(name, content);
    assert.deepEqual(await read(at()), [expected]);
  });

  it('reads ONNX test data by name or by number', async () => {
    const [first, second] = [
      { dataType: 1, dims: [1, 2], rawData: new Uint8Array(expected.x.data.buffer) },
      { dataType: 7, dims: [1, 3], int64Data: [1, 2, 3] },
    ];
    write('test_data_set_0/input_0.pb', tensorFile(first));
    write('test_data_set_0/input_1.pb', tensorFile(second));
    write('test_data_set_1/input_0.pb', tensorFile({ ...second, name: 'ids' }));
    write('test_data_set_1/input_1.pb', tensorFile({ ...first, name: 'x' }));
    assert.deepEqual(await read(at()), [expected, expected]);
    assert.deepEqual(await read(at('test_data_set_1')), [expected]);
  });

  it("keeps Python's infinities and large integers", async () => {
    const [feeds] = await read(write('s.json', '{"x": [-Infinity, NaN], "ids": [9007199254740993]}'));
    assert.deepEqual([...feeds.x.data, ...feeds.ids.data], [-Infinity, NaN, 9007199254740993n]);
  });

  it('goes through a folder lazily and in natural order', async () => {
    for (const n of [10, 2]) write(`s${n}.json`, `{"ids": [${n}]}`);
    write('s11.npy', 'broken');
    const samples = readSamples(at(), [ids]);
    for (const n of [2n, 10n]) assert.equal((await samples.next()).value.feeds.ids.data[0], n);
    await assert.rejects(samples.next(), /s11\.npy/);
  });

  it('says what it leaves unused', async () => {
    write('labels.json', '{"s": "a cat"}');
    write('s.npz', zipSync({ ...arrays, 'meta.npy': npy('|O', '', Uint8Array.of(1)) }));
    const notes = [];
    assert.deepEqual(await read(at(), [x, ids], (note) => notes.push(note)), [expected]);
    assert.match(notes.join(), /Passed over .*labels\.json.*Not used.*"meta"/);
  });

  const typed = (type) => [{ name: 'v', type }];
  for (const [fault, content, message, inputs] of [
    ['a fraction', '{"v": [1, 1.5]}', /input "v": expected int64 values, found 1.5 at element 1/, typed('int64')],
    ['an integer overflow', '{"v": [2147483648]}', /expected int32 values, found 2147483648/, typed('int32')],
    ['a float overflow', '{"v": [1e5]}', /expected float16 values/, typed('float16')],
    ['a rounded integer', npy('<i4', '', Int32Array.of(2 ** 24 + 1)), /found 16777217/, typed('float32')],
    ['a bool of 2', '{"v": [2]}', /expected bool values/, typed('bool')],
    ['null', '{"v": [null]}', /found null/, typed('float32')],
    ['empty text', '{"v": [""]}', /found ""/, typed('float32')],
    ['ragged rows', '{"v": [[1], [1, 2]]}', /ragged/, typed('float32')],
    ['too few values', '{"v": {"dims": [3], "data": [1]}}', /expected 3 values.*found 1/, typed('float32')],
    ['other nesting', '{"v": {"dims": [2, 3], "data": [[1,2],[3,4],[5,6]]}}', /nested as \[3, 2\]/, typed('int8')],
    ['a wrong shape', '{"x": [[1, 2, 3]]}', /expected the shape \[batch, 2\], found \[1, 3\]/, [x]],
    ['a missing input', '{"x": [1, 2], "id": [1]}', /needs "ids", but the sample has "x", "id"/],
    ['.npy for two inputs', arrays['x.npy'], /use \.npz/],
    ['a truncated .npy', arrays['x.npy'].subarray(0, -1), /truncated/, [x]],
    ['a truncated .npz', zipSync(arrays).subarray(0, 150), /truncated/],
    ['pickled objects', npy('|O', '', Uint8Array.of(1)), /pickled/, [x]],
    ['broken JSON', '{"x": [1,', /not valid JSON/],
    ['a comment', '// mine\n{"x": [1]}', /remove the comments/],
    ['a trailing comma', '{"a//b": [1,]}', /remove the comma/],
    ['a Markdown fence', '```json\n{}\n```', /Markdown/],
    ['JSON Lines', '{"x": 1}\n{"x": 2}', /one array/],
    ['no samples', '[]', /holds no samples/],
    ['an empty file', '', /empty/],
    ['an LFS pointer', lfsPointer, /git lfs pull/],
  ]) {
    it(`refuses ${fault}, naming the file`, async () => {
      const failure = read(write('bad.json', content), inputs);
      await assert.rejects(failure, { name: 'InputError', message });
      await assert.rejects(failure, /bad\.json: /);
    });
  }
});

describe('generating samples', () => {
  const inputs = [
    { name: 'input_ids', type: 'int64', dims: ['s0', 's1'] },
    { name: 'attention_mask', type: 'int64', dims: ['s2', 's3'] },
    { name: 'position_ids', type: 'int32', dims: ['s0', 's1'] },
    { name: 'past_key', type: 'float16', dims: ['s0', 2, 's4', 8] },
    { name: 'seqlens_k', type: 'int32', dims: ['s0'] },
    { name: 'total_sequence_length', type: 'int32', dims: [] },
  ];
  const extent = { batch: 2, length: 4, past: 2 };

  it('keeps lengths, masks and positions consistent, without help from the names of axes', () => {
    const { feeds } = generateSample(inputs, extent);
    assert.deepEqual(feeds.past_key.dims, [2, 2, 2, 8]);
    assert.equal(feeds.attention_mask.data.join(''), '111111111110');
    assert.equal(feeds.position_ids.data.join(''), '23452345');
    assert.deepEqual([...feeds.seqlens_k.data, ...feeds.total_sequence_length.data], [5, 5, 6]);
  });

  it('keeps a grid small, whatever its axes are called', () => {
    const grid = { name: 'x', type: 'float32' as const, dims: ['b', 16, 'h', 'w'] };
    assert.deepEqual(generateSample([grid], { batch: 1, length: 160, past: 0 }).feeds.x.dims, [1, 16, 64, 64]);
  });

  it('is seeded', () => assert.deepEqual(generateSample(inputs, extent), generateSample(inputs, extent)));
});
