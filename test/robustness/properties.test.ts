import assert from 'node:assert/strict';
import { Model } from '../../builder/model.js';
import { rewrite } from '../../rewriter/index.js';
import { opTypes, rewriteAndCompare } from '../rewriter/support.js';
import { randomAttention, twists } from './graphs.js';
import { itHolds } from './rounds.js';
import { delimited, eightBytes, field, fieldsOf, fourBytes, variable, varint } from './wire.js';

describe('random graphs', () => {
  itHolds('of attention are found, and keep their outputs', 40, async (random) => {
    const { model, feeds } = randomAttention(random);
    const result = await rewriteAndCompare(model, feeds);
    assert.deepEqual([result.sites.length, result.skipped], [1, []]);
    assert.ok(!opTypes(result.model).some((op) => /^(Softmax|Exp|MatMul|Einsum)$/.test(op)));
  });

  itHolds('that narrowly miss it keep their outputs', 40, async (random) => {
    const { model, feeds } = randomAttention(random, random.pick(twists));
    const result = rewrite(model);
    if (result.sites.length) await rewriteAndCompare(model, feeds);
    else assert.ok(Buffer.from(result.model.encode()).equals(model.encode()));
  });
});

/** ONNX's messages at IR 11, as `number:kind`. A `*` marks a repeated field. */
const messages = {
  Model: '1:int 2:text 3:text 4:text 5:int 6:text 7:Graph 8:Opset* 14:Entry* 20:Training* 25:Function* 26:Other*',
  Opset: '1:text 2:int',
  Entry: '1:text 2:text',
  Training: '1:Graph 2:Graph 3:Entry* 4:Entry*',
  Graph: '1:Node* 2:text 5:Tensor* 10:text 11:Value* 12:Value* 13:Value* 14:Other* 15:Sparse* 16:Entry*',
  Function: '1:text 4:text* 5:text* 6:text* 7:Node* 8:text 9:Opset* 10:text 11:Attribute* 12:Value* 13:text 14:Entry*',
  Node: '1:text* 2:text* 3:text 4:text 5:Attribute* 6:text 7:text 8:text 9:Entry* 10:Other*',
  Attribute:
    '1:text 2:float 3:int 4:text 5:Tensor 6:Graph 7:float* 8:int* 9:text* 10:Tensor* 11:Graph* 13:text 14:Type ' +
    '15:Type* 20:enum 21:text 22:Sparse 23:Sparse*',
  Tensor:
    '1:int* 2:enum 3:Other 4:floats 5:ints 6:text* 7:ints 8:text 9:text 10:floats 11:ints 12:text 13:Entry* 14:enum ' +
    '16:Entry*',
  Sparse: '1:Tensor 2:Tensor 3:int*',
  Value: '1:text 2:Type 3:text 4:Entry*',
  Type: '1:TensorType 4:Other 5:Other 6:text 8:TensorType 9:Other',
  TensorType: '1:enum 2:Shape',
  Shape: '1:Dimension*',
  Dimension: '1:int 2:text 3:text',
  Other: '1:text',
};

const layoutOf = (name) => messages[name].split(' ').map((entry) => /(\d+):(\w+)(\*?)/.exec(entry).slice(1));

function randomMessage(random, name, depth = 0) {
  const { pick, some, either, bytes, integer } = random;
  const int = () => varint(pick([0, 1, -1, 300, 2n ** 53n + 1n, 2n ** 63n - 1n, -(2n ** 63n)]));
  const floats = (count) =>
    Buffer.from(Float32Array.from({ length: count }, () => pick([0, -0, 0.1, Infinity])).buffer);
  const kinds = {
    int: () => [variable, int()],
    enum: () => [variable, varint(integer(-1, 40))],
    float: () => [fourBytes, floats(1)],
    floats: () => [delimited, floats(2 * integer(1, 3))],
    ints: () => [delimited, Buffer.concat(some(1, 4, int))],
    text: () => [
      delimited,
      either(
        () => Buffer.from(pick(['', 'x', '\ufeffé\ufffd', '注意𝒜📿'])),
        () => bytes(1, 70),
      ),
    ],
  };
  const known = layoutOf(name).flatMap(([number, kind, repeated]) => {
    const isNeeded = name === 'Model' && ['7', '8'].includes(number);
    const most = !kinds[kind] && depth && random.chance(0.4 + depth / 12) ? 0 : repeated ? 2 : 1;
    const content = kinds[kind] ?? (() => [delimited, randomMessage(random, kind, depth + 1)]);
    return some(Number(isNeeded), most, () => field(Number(number), ...content()));
  });
  const unknown = some(0, 2, () =>
    field(pick([30, 999, 2 ** 29 - 1]), ...either(kinds.int, kinds.text, kinds.float, () => [eightBytes, bytes(8, 8)])),
  );
  return Buffer.concat(random.shuffled([...known, ...unknown]));
}

/** Only fields of the same number have an order. */
function contentOf(bytes, name) {
  const kinds = new Map(layoutOf(name).map(([number, kind]) => [Number(number), kind]));
  return fieldsOf(bytes)
    .sort((a, b) => a.number - b.number)
    .map(({ number, wire, content }) => {
      const kind = kinds.get(number);
      return [number, wire, messages[kind] ? contentOf(content, kind) : content.toString('hex')];
    });
}

describe('random models', () => {
  itHolds('keep every field through reading, copying and writing', 20, (random) => {
    const bytes = randomMessage(random, 'Model');
    const source = random.chance(0.5) ? bytes : new Uint8Array(bytes); // Browsers have no Buffer.
    const written = Buffer.from(Model.decode(source).clone().encode());
    assert.deepEqual(contentOf(written, 'Model'), contentOf(bytes, 'Model'));
  });
});
