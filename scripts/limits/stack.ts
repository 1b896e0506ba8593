// Decoders of any depth, spelled as exporters do.
import { ModelBuilder } from '../../builder/builder.js';
import { typeCode } from '../../builder/onnx/element-type.js';
import { gelu, layerNorm, mergeHeads, splitHeads } from '../../builder/layers.js';
import type { Model } from '../../builder/model.js';
import { DataLocation } from '../../builder/onnx/proto.js';
import { product } from '../../builder/onnx/tensor.js';
import type { Value } from '../../builder/value.js';

export const forms = ['unfused', 'fused', 'functions'] as const;
export type Form = (typeof forms)[number];

export const weightsFile = 'weights.bin';
const heads = 4;

/** The weights are external, and lie one after another in a file of `bytes` bytes. */
export function stack(form: Form, layers: number, width: number): { model: Model; bytes: number } {
  const b = new ModelBuilder();
  let bytes = 0;
  const weight = (...dims: number[]): Value => {
    const [name, range] = [b.model.freshName('weight'), { location: weightsFile, offset: bytes }];
    const externalData = Object.entries(range).map(([key, value]) => ({ key, value: String(value) }));
    const dataType = typeCode('float32');
    b.model.graph.addWeight({ name, dims, dataType, externalData, dataLocation: DataLocation.EXTERNAL });
    bytes += 4 * product(dims);
    return b.value(name, 'float32');
  };
  const padding = b.input('mask', 'int32', ['batch', 'total']);
  let x = b.input('x', 'float32', ['batch', 'tokens', width]);
  const [total, tokens] = [padding.dim(1), x.dim(1)];
  const causal = b.range(total).lessOrEqual(b.range(tokens).unsqueeze(1).add(total.sub(tokens)));
  const penalty = causal.and(padding.cast('bool').unsqueeze(1, 2)).where(0, -1e9);

  for (let layer = 0; layer < layers; layer++) {
    const normed = layerNorm(x, weight(width), weight(width));
    const [q, k, v] = [0, 1, 2].map(() => normed.matmul(weight(width, width)));
    const cache = ['batch', heads, 'past', width / heads];
    const past = ['key', 'value'].map((name) => b.input(`past.${layer}.${name}`, 'float32', cache));
    const [mixed, ...present] = form === 'fused' ? fused([q, k, v], padding, past) : unfused([q, k, v], penalty, past);
    present.forEach((value, at) => b.output(`present.${layer}.${at}`, b.copy(value)));
    x = x.add(mixed.matmul(weight(width, width)));
    x = x.add(gelu(x.matmul(weight(width, 4 * width))).matmul(weight(4 * width, width)));
  }
  b.output('y', x);
  const model = b.finish();
  if (form === 'functions') wrapSoftmaxes(model);
  return { model, bytes };
}

function unfused([q, ...fresh]: Value[], penalty: Value, past: Value[]): Value[] {
  const [K, V] = fresh.map((x, at) => x.builder.concat([past[at], splitHeads(x, heads)], 2));
  const scores = splitHeads(q, heads).matmul(K.transpose(0, 1, 3, 2));
  const logits = scores.mul(0.25).add(penalty.slice(3, 0, scores.dim(3)));
  return [mergeHeads(logits.softmax().matmul(V)), K, V];
}

function fused(operands: Value[], padding: Value, past: Value[]): Value[] {
  return padding.builder.node({
    opType: 'MultiHeadAttention',
    domain: 'com.microsoft',
    inputs: [...operands, undefined, padding, undefined, ...past],
    attributes: { num_heads: heads, unidirectional: 1 },
    outputs: ['float32', 'float32', 'float32'],
  });
}

/** Gives each layer a function of its own. */
function wrapSoftmaxes(model: Model): void {
  const { graph, opsetImport, functions } = model.proto;
  graph.node = graph.node.map((node) => {
    if (node.opType !== 'Softmax') return node;
    const [name, domain, { input, output }] = [`Softmax${functions.length}`, 'local', node];
    functions.push({ name, domain, input, output, node: [node], attribute: [], opsetImport });
    return { opType: name, domain, input, output, attribute: [] };
  });
  model.importDomain('local', 1);
}
