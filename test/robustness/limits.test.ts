// One small file for each way in which a reader could be made to hang, or to run out of stack or memory.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { zipSync } from 'fflate';
import onnxProto from 'onnx-proto';
import { encodeAttributes } from '../../builder/onnx/attributes.js';
import { valueInfo } from '../../builder/builder.js';
import { decodeTensorProto } from '../../builder/onnx/codec.js';
import { emptyGraph } from '../../builder/graph/graph.js';
import { horizons, limits } from '../../common/limits.js';
import { Model } from '../../builder/model.js';
import { decodeTensor } from '../../builder/onnx/tensor.js';
import { inspect, rewrite } from '../../rewriter/index.js';
import { rewriteEach } from '../../rewriter/rewrite.js';
import { parseJson } from '../../formats/json.js';
import { toFeed } from '../../measure/samples/convert.js';
import { generateSample } from '../../measure/samples/generate.js';
import { readNpy } from '../../formats/npy.js';
import { readNpz } from '../../formats/npz.js';
import { attentionModel, rewriteAndCompare } from '../rewriter/support.js';
import { npy } from '../support/files.js';
import { delimited, field, variable, varint } from './wire.js';

const refuses = (action, message) => assert.throws(action, { name: 'InputError', message });
const repeat = (count, start, step) => Array.from({ length: count }).reduce((x, _, at) => step(x, at), start);
const node = (opType, input, output, attribute = []) => ({ opType, input, output: [output], attribute });

function modelFrom(nodes, functions = []) {
  const model = Model.create();
  const [input, output] = [[valueInfo('x', 'float32', ['n', 4])], [valueInfo('y', 'float32')]];
  Object.assign(model.proto.graph, { node: nodes, input, output });
  model.proto.functions = functions.map((body, at) => ({
    name: `F${at}`,
    input: ['x'],
    output: ['y'],
    opsetImport: [],
    ...body,
  }));
  return model;
}

/** Functions of which each calls the next as `body` says. */
const tower = (height, body, attribute = []) =>
  modelFrom(
    [node('F0', ['x'], 'y', attribute)],
    Array.from({ length: height + 1 }, (_, at) => ({
      node: at < height ? body(`F${at + 1}`) : [node('Neg', ['x'], 'y')],
    })),
  );

describe('the limits', () => {
  it('are all in docs/limits.md', () => {
    const page = readFileSync(new URL('../../docs/limits.md', import.meta.url), 'utf8');
    for (const [name, limit] of Object.entries({ ...limits, ...horizons })) {
      assert.ok(page.includes(`| ${[limit].flat()[0].toLocaleString('en')} |`), name);
    }
  });
});

describe('a model is refused with', () => {
  it('functions that double at each level', () => {
    refuses(() => inspect(tower(28, (next) => [node(next, ['x'], 'a'), node(next, ['a'], 'y')])), /500,000 nodes/);
  });

  it('a graph attribute that doubles at each level', () => {
    const passed = (name) => ({ name, refAttrName: 'g' });
    const twice = {
      ...emptyGraph('twice'),
      node: [node('If', ['x'], 'y', ['then_branch', 'else_branch'].map(passed))],
    };
    const model = tower(12, (next) => [node(next, ['x'], 'y', [{ name: 'g', graphs: Array(9).fill(twice) }])], [
      { name: 'g', g: twice },
    ]);
    refuses(() => inspect(model), /limit of (500,000 nodes|10,000,000 fields)/);
  });

  it('a long list in a function that is called often', () => {
    const model = tower(12, (next) => [node(next, ['x'], 'a'), node(next, ['a'], 'y')]);
    model.proto.functions.at(-1).node[0].attribute = encodeAttributes({ list: Array(5000).fill(0) });
    refuses(() => inspect(model), /10,000,000 fields/);
  });

  it('deep calls, or a function that calls itself in a default', () => {
    const chain = (height) => tower(height, (next) => [node(next, ['x'], 'y')]);
    inspect(chain(29));
    refuses(() => inspect(chain(20_000)), /30 levels/);
    const again = { ...emptyGraph('again'), node: [node('F0', ['x'], 'y')] };
    const body = {
      attributeProto: [{ name: 'g', g: again }],
      node: [node('If', ['x'], 'y', [{ name: 'then_branch', refAttrName: 'g' }])],
    };
    refuses(() => inspect(modelFrom([node('F0', ['x'], 'y')], [body])), /30 levels/);
  });

  it('deep subgraphs', () => {
    const inside = (graph) => field(1, delimited, field(5, delimited, field(6, delimited, graph)));
    const graph = field(7, delimited, repeat(1000, Buffer.alloc(0), inside));
    refuses(() => Model.decode(Buffer.concat([field(1, variable, varint(8)), graph])), /30 levels/);
  });

  it('too many numbers in a list', () => {
    refuses(() => decodeTensorProto(field(1, delimited, Buffer.alloc(10_000_001))), /10,000,000 fields/);
    const listed = decodeTensorProto(
      Buffer.concat([field(2, variable, varint(7)), field(7, delimited, Buffer.alloc(2 ** 25))]),
    );
    refuses(() => decodeTensor(listed), /store them as raw_data/);
  });

  it('too many inputs, or too long a name', () => {
    refuses(() => inspect(modelFrom([node('Sum', Array(200_000).fill('x'), 'y')])), /20,000 inputs/);
    refuses(() => inspect(modelFrom([node('Neg', ['x'], 'y'.repeat(20_000))])), /16,000 characters/);
  });

  it('values that are made twice, or read before they are made', () => {
    refuses(() => inspect(modelFrom([node('Neg', ['x'], 'y'), node('Abs', ['x'], 'y')])), /makes "y" a second time/);
    const circle = [node('Identity', ['b'], 'a'), node('Identity', ['a'], 'b'), node('MatMul', ['a', 'x'], 'y')];
    refuses(() => inspect(modelFrom([node('F0', ['x'], 'y')], [{ node: circle }])), /nothing makes "F0.b_0"/);
  });

  it('a rank that doubles', () => {
    refuses(() => inspect(attentionModel(({ pad }) => repeat(40, pad, (x) => x.gather(x))).model), /64 axes/);
  });

  it('sizes whose product has countless terms', () => {
    const { model } = attentionModel(({ b }) => b.input('sizes', 'int64', [40]).add(1).apply('ReduceProd'));
    refuses(() => inspect(model), /4,096 terms/);
  });
});

describe('the rewriter gets through', () => {
  const sitesIn = (spell) => rewrite(attentionModel(spell).model).sites.length;
  const long = (x, step) => repeat(8000, x, step);

  it('constants that are too large to fold', () => {
    const huge = ({ b }) => [
      b.range(2 ** 50),
      b.scalar(1).expand([2 ** 30, 2 ** 30]),
      b.op('ConstantOfShape', [b.ints([2 ** 40])]),
    ];
    assert.equal(
      sitesIn((parts) => [parts.finish(parts.scores()), ...huge(parts)]),
      1,
    );
  });

  it('a size that is squared again and again', () => {
    assert.equal(
      sitesIn(({ q, scores, finish }) => [finish(scores()), repeat(60, q.dim(0).add(q.dim(2)), (x) => x.mul(x))]),
      1,
    );
  });

  it('a long chain of nodes before the keys, and a long one in the mask', () => {
    const spell = ({ b, q, k, finish, real }) =>
      finish(
        repeat(2000, real(), (x) => x.not()).where(
          q.matmul(long(k, (x) => b.op('Cast', [x], { to: 1 })).transpose(0, 1, 3, 2)),
          -9,
        ),
      );
    assert.equal(sitesIn(spell), 1);
  });

  it('a mask whose formula doubles at each node', async () => {
    const { model, feeds } = attentionModel(({ b, scores, finish, real, causal }) => {
      const [yes, no] = [real(), causal()].map((x) => x.where(1, 0));
      return finish(
        repeat(60, real(), (x) => b.op('Where', [x, yes, no], {}, 'float32').cast('bool')).where(scores(), -9),
      );
    });
    assert.equal((await rewriteAndCompare(model, feeds)).sites.length, 1);
    const choices = ({ b, scores, finish, real, causal }) =>
      finish(repeat(60, real(), (x) => b.op('Where', [x, real(), causal()])).where(scores(), -9));
    assert.equal(sitesIn(choices), 1);
  });

  it('paths that fork and join again and again', () => {
    const forked = (x) => repeat(60, x, (y) => y.and(y.builder.op('Cast', [y], { to: 9 })));
    const tested = ({ b, scores, v }) =>
      forked(b.op('IsNaN', [scores().softmax()], {}, 'bool'))
        .where(0, scores().softmax())
        .matmul(v);
    assert.equal(sitesIn(tested), 0);
    assert.equal(
      sitesIn(({ q }) => repeat(7, q, (x) => x.apply('Sum', Array(300).fill(x))).softmax()),
      0,
    );
    const chosen = ({ b, q, k, finish }) => {
      const flag = q.dim(2).greater(1);
      return finish(
        q.matmul(
          repeat(50, k, (x) =>
            b.branch(
              flag,
              () => x,
              () => x,
            ),
          ).transpose(0, 1, 3, 2),
        ),
      );
    };
    assert.equal(sitesIn(chosen), 1);
  });

  it('a billion heads, which it does not split', () => {
    const { model } = attentionModel(({ b }) => {
      const x = b.input('x', 'float32', [1, 2 ** 30, 'n', 8]);
      return x
        .matmul(x.transpose(0, 1, 3, 2))
        .softmax()
        .matmul(x);
    });
    assert.match(
      rewriteEach(model, new Map([[0, { op: 'GroupSoftmax', heads: [0] }]])).skipped[0].reason,
      /cannot be split/,
    );
  });
});

describe('listed numbers', () => {
  it('are read on request, be they packed or not', () => {
    const packed = onnxProto.onnx.TensorProto.encode({ dataType: 7, dims: [2], int64Data: [3, -4] }).finish();
    const apart = [
      [1, 2],
      [2, 7],
      [7, 3],
      [7, -4],
    ].map(([number, value]) => field(number, variable, varint(value)));
    for (const bytes of [packed, Buffer.concat(apart)])
      assert.deepEqual(decodeTensor(decodeTensorProto(bytes)).data, [3, -4]);
  });
});

describe('samples are refused with', () => {
  const zeros = npy('|u1', '100000,', new Uint8Array(100_000));
  /** An archive with a field of its directory entry changed. */
  const archive = (offset, value) => {
    const bytes = Buffer.from(zipSync({ 'x.npy': zeros }));
    bytes.writeUInt32LE(value, bytes.indexOf('PK\x01\x02') + offset);
    return bytes;
  };

  it('an archive that unpacks to too much, to more than it says, or to other bytes', () => {
    refuses(() => readNpz(archive(24, 2 ** 32 - 2)), /2,147,483,648 bytes when unpacked/);
    refuses(readNpz(archive(24, 100)).get('x'), /damaged \(.*larger than 101/);
    refuses(readNpz(archive(16, 1)).get('x'), /damaged/);
  });

  it('a shape that the data does not fill, or one with too many axes', () => {
    refuses(() => readNpy(npy('<f4', '99999999999, 99999', Float32Array.of(1))), /truncated/);
    refuses(() => readNpy(npy('<f4', '1,'.repeat(65), Float32Array.of(1))), /64 axes/);
  });

  it('deep JSON, or a long string without an end', () => {
    refuses(() => parseJson(Buffer.from('['.repeat(1e5) + ']'.repeat(1e5))), /64 levels/);
    refuses(() => parseJson(Buffer.from(`["${'\\"'.repeat(1e6)}`)), /not valid JSON/);
  });

  it('a number of a million digits', () => {
    refuses(
      () => toFeed({ dims: [], data: [`${'1'.repeat(1e6)}x`] }, { name: 'x', type: 'float32' }),
      /expected float32/,
    );
  });

  it('inputs too large to make up', () => {
    const inputs = [{ name: 'x', type: 'float32', dims: [2 ** 20, 2 ** 20] }];
    refuses(() => generateSample(inputs, { batch: 1, length: 1, past: 0 }), /268,435,456 elements/);
  });
});
