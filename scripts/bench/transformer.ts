// Small transformers with random weights, in the forms that exporters write. Their speed needs no training.
import { mergeHeads, splitHeads } from '../../builder/layers.js';
import { lowest } from '../../builder/onnx/element-type.js';
import { type Model, ModelBuilder, type Value } from '../../index.js';
import { noise } from './stock.js';

/** SmolLM2-135M's. */
export const sizes = { width: 576, heads: 9, keyHeads: 3, channels: 64, hidden: 1536, positions: 8192 };

/** Makes one layer's attention. It gets `[batch, tokens, width]`, and gives the same. */
type Attend = (x: Value, layer: number) => Value;

/** What is made once for all layers, such as a mask, comes before the returned function. */
type Form = (b: ModelBuilder, mask: Value, x: Value) => Attend;

function weight(b: ModelBuilder, ...dims: number[]): Value {
  const data = (noise(dims, dims.length).data as Float32Array).map((x) => x / Math.sqrt(dims[0]));
  return b.weight(b.model.freshName('weight'), { type: 'float32', dims, data });
}

const project = (x: Value, outputs: number, inputs = sizes.width): Value =>
  x.matmul(weight(x.builder as ModelBuilder, inputs, outputs));

const qkv = (x: Value, keyHeads: number): Value[] =>
  [sizes.heads, keyHeads, keyHeads].map((heads) => project(x, heads * sizes.channels));

function pasts(b: ModelBuilder, layer: number): Value[] {
  const dims = ['batch', sizes.keyHeads, 'past', sizes.channels];
  return ['key', 'value'].map((kind) => b.input(`past.${layer}.${kind}`, 'float32', dims));
}

function outputPresents(b: ModelBuilder, layer: number, [keys, values]: Value[]): void {
  b.output(`present.${layer}.key`, keys);
  b.output(`present.${layer}.value`, values);
}

function unfused(Q: Value, K: Value, V: Value, penalty: Value): Value {
  const scores = Q.matmul(K.transpose(0, 1, 3, 2)).div(Math.sqrt(sizes.channels));
  return mergeHeads(scores.add(penalty).softmax().matmul(V));
}

function fused(
  opType: string,
  inputs: (Value | undefined)[],
  attributes: Record<string, number>,
  outputs = 1,
): Value[] {
  const [name, domain] = opType.split(':').reverse();
  const types = Array(outputs).fill('float32');
  return inputs[0]!.builder.node({ opType: name, domain, inputs, attributes, outputs: types });
}

const multiHead =
  (isPadded: boolean, unidirectional = 0): Form =>
  (_, mask) =>
  (x) => {
    const inputs = [...qkv(x, sizes.heads), undefined, isPadded ? mask.cast('int32') : undefined];
    return fused('com.microsoft:MultiHeadAttention', inputs, { num_heads: sizes.heads, unidirectional })[0];
  };

const standardHeads = { q_num_heads: sizes.heads, kv_num_heads: sizes.keyHeads };

export const forms = {
  'unfused encoder': (_, mask) => {
    const penalty = mask.cast('float32').unsqueeze(1, 2).mul(-1).add(1).mul(lowest('float32'));
    return (x) => {
      const [Q, K, V] = qkv(x, sizes.heads).map((each) => splitHeads(each, sizes.heads));
      return unfused(Q, K, V, penalty);
    };
  },

  'unfused decoder': (b, mask, input) => {
    let penalty: Value | undefined;
    const { heads, keyHeads, channels } = sizes;
    const repeated = (x: Value): Value =>
      x
        .unsqueeze(2)
        .expand([1, 1, heads / keyHeads, 1, 1])
        .reshape([0, heads, -1, channels]);
    return (x, layer) => {
      const [q, ...fresh] = qkv(x, keyHeads);
      const past = pasts(b, layer);
      const [K, V] = fresh.map((each, at) => b.concat([past[at], splitHeads(each, keyHeads)], 2));
      outputPresents(b, layer, [K, V]);
      const query = b.range(input.dim(1)).add(past[0].dim(2)).unsqueeze(1);
      const key = b.range(past[0].dim(2).add(input.dim(1)));
      penalty ??= key.lessOrEqual(query).and(mask.cast('bool').unsqueeze(1, 2)).where(0, lowest('float32'));
      return unfused(splitHeads(q, heads), repeated(K), repeated(V), penalty);
    };
  },

  'fused decoder': (b, mask) => {
    const lastPositions = mask.sum(1).sub(1).reshape([-1]).cast('int32');
    const total = mask.dim(1).reshape([]).cast('int32');
    const tables = ['cos', 'sin'].map(() => weight(b, sizes.positions, sizes.channels / 2));
    const attributes = { num_heads: sizes.heads, kv_num_heads: sizes.keyHeads, do_rotary: 1 };
    return (x, layer) => {
      const inputs = [...qkv(x, sizes.keyHeads), ...pasts(b, layer), lastPositions, total, ...tables];
      const [y, ...presents] = fused('com.microsoft:GroupQueryAttention', inputs, attributes, 3);
      outputPresents(b, layer, presents);
      return y;
    };
  },

  MultiHeadAttention: multiHead(false),
  'padded MultiHeadAttention': multiHead(true),
  'causal MultiHeadAttention': multiHead(true, 1),

  'com.microsoft.Attention': (b, mask) => (x) => {
    const inputs = [x, weight(b, sizes.width, 3 * sizes.width), weight(b, 3 * sizes.width), mask.cast('int32')];
    return fused('com.microsoft:Attention', inputs, { num_heads: sizes.heads })[0];
  },

  'ONNX Attention': () => (x) => fused('Attention', qkv(x, sizes.keyHeads), standardHeads)[0],

  'causal ONNX Attention': (b) => (x, layer) => {
    const inputs = [...qkv(x, sizes.keyHeads), undefined, ...pasts(b, layer)];
    const [y, ...presents] = fused('Attention', inputs, { ...standardHeads, is_causal: 1 }, 3);
    outputPresents(b, layer, presents);
    return y;
  },
} satisfies Record<string, Form>;

export type FormName = keyof typeof forms;

/** Its inputs are `x`, an `attention_mask` over past and new tokens, and in a decoder the past. */
export function transformer(form: FormName, layers: number): Model {
  const b = new ModelBuilder(form.includes('ONNX') ? 23 : 17);
  let x = b.input('x', 'float32', ['batch', 'tokens', sizes.width]);
  const mask = b.input('attention_mask', 'int64', ['batch', form.includes('decoder') ? 'total' : 'tokens']);
  const attend = forms[form](b, mask, x);
  for (let layer = 0; layer < layers; layer++) {
    x = x.add(project(attend(x, layer), sizes.width));
    x = x.add(project(project(x, sizes.hidden).apply('Relu'), sizes.width, sizes.hidden));
  }
  b.output('y', x);
  return b.finish();
}
