// Each rule against ORT, for operators that the exported models lack.
import assert from 'node:assert/strict';
import { valueInfo } from '../../builder/builder.js';
import { emptyGraph } from '../../builder/graph/graph.js';
import { Inference } from '../../builder/shapes/inference.js';
import { ModelBuilder } from '../../index.js';
import { tensor } from '../support/random.js';
import { run } from '../support/run.js';

const ones = (type, ...dims) => tensor(type, dims, () => 1);
const floats = (...dims) => ones('float32', ...dims);
const bytes = (...dims) => ones('uint8', ...dims);
const list = (type, ...data) => ({ type, dims: [data.length], data });
const quantisation = [floats(), bytes()];
const image = floats(2, 16, 6, 5);
const kernel = { kernel_shape: [3, 2] };

function body(inputs, outputs) {
  const node = outputs.map((name, at) => ({ opType: 'Identity', input: [name], output: [`out${at}`], attribute: [] }));
  const typed = ([name, [type, dims]]) => valueInfo(name, type, dims);
  const output = outputs.map((name, at) => typed([`out${at}`, inputs[name]]));
  return { graph: { ...emptyGraph('body'), input: Object.entries(inputs).map(typed), node, output } };
}
const row = ['float32', [3]];

/** The operator, its inputs, its attributes, and for each output which axes' sizes may stay unknown. */
const cases = [
  ['RNN', [floats(5, 2, 3), floats(1, 4, 3), floats(1, 4, 4)], { hidden_size: 4 }, [[], []]],
  ['GRU', [floats(5, 2, 3), floats(1, 12, 3), floats(1, 12, 4)], { hidden_size: 4 }, [[], []]],
  [
    'LSTM',
    [floats(5, 2, 3), floats(2, 16, 3), floats(2, 16, 4)],
    { hidden_size: 4, direction: 'bidirectional' },
    [[], [], []],
  ],
  [
    'com.microsoft:QEmbedLayerNormalization',
    [
      ...[ones('int32', 2, 3), ones('int32', 2, 3), bytes(9, 4), bytes(5, 4), bytes(2, 4), bytes(4), bytes(4)],
      ...[ones('int32', 2, 3), ...Array(5).fill(floats()), ...Array(5).fill(bytes())],
    ],
    {},
    [[], []],
  ],
  ['com.microsoft:GatherBlockQuantized', [bytes(9, 16), ones('int64', 2, 3), floats(9, 2)], { block_size: 16 }],
  ['STFT', [floats(2, 32, 1), tensor('int64', [], () => 4), floats(8)], {}, [[1, 2]]],
  ['Einsum', [floats(2, 3), floats(3, 4), floats(4, 5)], { equation: 'ab,bc,cd->da' }],
  ['Einsum', [floats(2, 3, 3)], { equation: '...ii->...i' }],
  ['QLinearMatMul', [bytes(2, 3, 4), ...quantisation, bytes(4, 5), ...quantisation, ...quantisation]],
  ['com.microsoft:QGemm', [bytes(3, 4), ...quantisation, bytes(5, 4), ...quantisation], { transB: 1 }],
  ['com.microsoft:FusedGemm', [floats(3, 4), floats(4, 5), floats(5)], { activation: 'Relu' }],
  ['com.microsoft:QLinearAdd', [bytes(3, 1), ...quantisation, bytes(2, 1, 4), ...quantisation, ...quantisation]],
  [
    'com.microsoft:QLinearConcat',
    [...quantisation, bytes(2, 3), ...quantisation, bytes(2, 4), ...quantisation],
    { axis: 1 },
  ],
  ['QLinearConv', [bytes(2, 3, 6, 5), ...quantisation, bytes(4, 3, 3, 2), ...quantisation, ...quantisation]],
  [
    'com.microsoft:QLinearConv',
    [bytes(2, 6, 5, 3), ...quantisation, bytes(4, 3, 3, 2), ...quantisation, ...quantisation],
    { channels_last: 1 },
  ],
  ['com.microsoft:NhwcMaxPool', [bytes(2, 6, 5, 3)], kernel],
  ['MaxPool', [image], kernel, [[], []]],
  ['ConvTranspose', [image, floats(16, 3, 2, 2)], { group: 2 }, [[2, 3]]],
  ['Resize', [image, undefined, list('float32', 1, 1, 2, 1.5)], {}, [[3]]],
  ['Resize', [image, undefined, undefined, list('int64', 2, 16, 4, 9)]],
  ['GridSample', [image, floats(2, 3, 7, 2)]],
  ['RoiAlign', [image, floats(3, 4), ones('int64', 3)], {}, [[0, 2, 3]]],
  ['com.microsoft.nchwc:ReorderInput', [image], {}, [[1]]],
  ['com.microsoft.nchwc:ReorderInput', [floats(2, 6, 5, 16)], { channels_last: 1 }, [[1]]],
  ['com.microsoft.nchwc:Conv', [image, floats(32, 16, 3, 2)], kernel],
  ['com.microsoft.nchwc:AveragePool', [image], kernel],
  ['com.microsoft.nchwc:ReorderOutput', [image], { channels: 12 }],
  ['com.microsoft.nchwc:ReorderOutput', [image], { channels: 12, channels_last: 1 }],
  ['TopK', [floats(2, 5, 3), list('int64', 4)], { axis: -2 }, [[], []]],
  ['OneHot', [ones('int64', 2, 3), list('int64', 5), list('float32', 0, 1)], { axis: -2 }],
  ['Compress', [floats(2, 3), list('bool', 1, 0, 1)], { axis: 1 }, [[1]]],
  ['RandomNormalLike', [ones('int64', 2, 3)], { dtype: 1 }],
  [
    'Loop',
    [tensor('int64', [], () => 2), ones('bool'), floats(3)],
    { body: body({ round: ['int64', []], go: ['bool', []], state: row }, ['go', 'state', 'state']) },
    [[0], [0, 1]],
  ],
  [
    'Scan',
    [floats(3), floats(5, 3)],
    { body: body({ state: row, step: row }, ['state', 'step']), num_scan_inputs: 1, scan_output_axes: [1] },
    [[], [0, 1]],
  ],
];

describe('shape rules', () => {
  for (const [op, given, attributes = {}, unknownAxes = [[]]] of cases) {
    const [opType, domain] = op.split(':').reverse();
    // ORT has the blocked layout on x64 for certain.
    const test = domain?.endsWith('nchwc') && process.arch !== 'x64' ? it.skip : it;
    test(`agree with ORT on ${op} ${Object.keys(attributes).join(', ')}`, async () => {
      const b = new ModelBuilder();
      const inputs = given.map((stored, at) => stored && b.weight(`input${at}`, stored));
      const results = b.node({ opType, domain, inputs, attributes, outputs: unknownAxes.map(() => 'float32') });
      const model = b.finish();
      const inference = Inference.of(model.graph);
      model.proto.graph.output = results.map(({ name }) => ({ name }));
      const actual = await run(model, {}, { graphOptimizationLevel: 'disabled' });

      results.forEach(({ name }, at) => {
        const { type, dims } = inference.facts(name);
        const known = dims.map((size) => (typeof size === 'number' ? size : '?'));
        const expected = actual[name].dims.map((size, axis) => (unknownAxes[at].includes(axis) ? '?' : size));
        assert.deepEqual([type, known], [actual[name].type, expected]);
      });
    });
  }
});
