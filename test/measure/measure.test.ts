import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { ModelBuilder } from '../../builder/builder.js';
import { bench } from '../../measure/bench.js';
import { compareOutputs } from '../../measure/compare.js';
import { defaultTolerance } from '../../measure/model-traits.js';
import { timeInterleaved } from '../../measure/timing.js';
import { verify } from '../../measure/verify/index.js';
import { scratchFolder } from '../support/files.js';
import { attentionModel } from '../tune/support.js';

describe('comparing outputs', () => {
  const y = (data, dims = [data.length], type = 'float64') => ({ y: { type, dims, data } });
  const compare = (actual, original) => compareOutputs(y(actual), y(original))[0];

  it('gives the relative error, at any magnitude', () => {
    for (const scale of [1, 1e200, 1e-200]) {
      assert.ok(Math.abs(compare([3 * scale, 5 * scale], [3 * scale, 4 * scale]).error - 0.2) < 1e-12);
    }
  });

  it('reads float16 as numbers', () => {
    const half = (bits) => y(Uint16Array.of(bits), [1], 'float16');
    assert.equal(compareOutputs(half(0x4200), half(0x4000))[0].error, 0.5);
  });

  it('fails whatever has no relative error, with the reason', () => {
    const differences = [
      compare([NaN], [1]),
      compare([1], [NaN]),
      compare([Infinity], [-Infinity]),
      compare([1e-30], [0]),
      ...compareOutputs(y([1, 2], [2, 1]), y([1, 2], [1, 2])),
      ...compareOutputs(y([1], [1], 'float32'), y([1])),
      ...compareOutputs(y(['a'], [1], 'string'), y(['b'], [1], 'string')),
      ...compareOutputs({ z: y([1]).y }, y([1])),
    ];
    assert.equal(differences.length, 9);
    for (const { error, remark } of differences) assert.ok(error === Infinity && remark);
  });

  it('accepts equal NaNs and zeros, but remarks on them', () => {
    assert.equal(compare([NaN, 3], [NaN, 2]).error, 0.5);
    for (const same of [[NaN], [-Infinity, 1], [0], []]) {
      const { error, remark } = compare(same, same);
      assert.ok(error === 0 && remark);
    }
  });
});

describe('interleaved timing', () => {
  it('takes turns, drops the warm-up, and gives median, best and ratio', async () => {
    let [clock, order] = [0, ''];
    const task = (name, costs) => async () => {
      order += name;
      clock += costs.shift();
    };
    const tasks = [task('a', [99, 8, 4, 50, 6]), task('b', [0, 3, 4, 2, 9])];
    assert.deepEqual(await timeInterleaved(tasks, { runs: 4, warmUps: 1, now: () => clock }), [
      { median: 7, best: 4, ratio: 1 },
      { median: 3.5, best: 2, ratio: 2 },
    ]);
    assert.equal(order, 'abbaabbaab');
  });
});

describe('the default tolerance', () => {
  function toleranceOf(build) {
    const b = new ModelBuilder();
    b.output('y', build(b, b.input('x', 'float32', [1])));
    return defaultTolerance(b.finish()).maxError;
  }
  const weight = (b, type) => b.weight('w', { type, dims: [1], data: [1] });

  it('is wide for coarse activations', () => {
    assert.equal(
      toleranceOf((b, x) => x.cast('float16')),
      2e-2,
    );
    assert.equal(
      toleranceOf((b, x) => b.op('QuantizeLinear', [x, b.scalar(1)])),
      2e-2,
    );
  });

  it('is narrow if only the weights are coarse', () => {
    assert.equal(
      toleranceOf((b, x) => x.mul(weight(b, 'float16').cast('float32'))),
      1e-4,
    );
    assert.equal(
      toleranceOf((b) => b.op('DequantizeLinear', [weight(b, 'int8'), b.scalar(1)])),
      1e-4,
    );
  });
});

describe('verify and bench', () => {
  const { write } = scratchFolder();
  const file = (name, options) => write(name, attentionModel(options).encode());

  it('generate inputs that every exported fixture takes', async () => {
    const names = readdirSync('test/fixtures/exports').filter((name) => name.endsWith('.onnx'));
    assert.ok(names.length);
    for (const path of names.map((name) => `test/fixtures/exports/${name}`)) {
      const { samples, error } = await verify(path, path);
      assert.ok(samples >= 2 && error === 0, path);
    }
  });

  it('report the worst sample', async () => {
    const sample = (value) => ({
      x: { dims: [1, 2, 2, 8], data: Array.from({ length: 32 }, (_, i) => value * (i % 5)) },
    });
    const data = write('s.json', JSON.stringify([0, 0.3, 0].map(sample)));
    const { passed, backends, notes } = await verify(file('a.onnx'), file('b.onnx', { seed: 9 }), { data });
    assert.equal(passed, false);
    assert.match(backends[0].sample, /sample 1$/);
    assert.match(notes.join(), /none of attnpack's operators.*all zeros/);
  });

  it('fail a renamed output', async () => {
    assert.equal((await verify(file('a.onnx'), file('b.onnx', { name: 'z' }))).error, Infinity);
  });

  it('ask for --data if the model refuses generated inputs, and refuse models with other inputs', async () => {
    const b = new ModelBuilder();
    b.output('y', b.input('v', 'float32', ['tokens']).reshape([1001]));
    const picky = write('picky.onnx', b.finish().encode());
    await assert.rejects(bench([picky]), { name: 'InputError', message: /picky\.onnx does not run.*\n.*--data/ });
    await assert.rejects(bench([picky, file('a.onnx')]), /same inputs.*a\.onnx lacks "v: float32"/);
  });
});
