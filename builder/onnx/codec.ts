// onnx-proto's own codec drops every field newer than IR 8, which can change a model's result. This one keeps them.
import protobuf from 'protobufjs';
import { InputError } from '../../common/errors.js';
import { beyondLimit, checkLimit } from '../../common/limits.js';
import type { FunctionProto, ListedNumbers, ModelProto, TensorProto } from './proto.js';
import { schema } from './schema.js';
import { createReader, createWriter } from './wire.js';

const { root } = protobuf.parse(schema);
const [modelType, tensorType, listsType] = ['ModelProto', 'TensorProto', 'ListedNumbers'].map((name) =>
  root.lookupType(name),
);

export function decodeModel(bytes: Uint8Array): ModelProto {
  const impostor = recogniseImpostor(bytes);
  if (impostor) throw new InputError(impostor);

  let model: ModelProto;
  try {
    model = modelType.decode(createReader(bytes)) as unknown as ModelProto;
  } catch (cause) {
    if (cause instanceof InputError) throw cause;
    if (/max depth/.test(String(cause)) && bytes[0] === 0x08) throw beyondLimit('nesting', 'the model');
    const cutShort = cause instanceof RangeError && bytes[0] === 0x08; // Models begin with their IR version.
    throw new InputError(cutShort ? 'the model is truncated; download or export it again' : 'not an ONNX model', {
      cause,
    });
  }
  if (!model.graph) throw new InputError('not an ONNX model, or a truncated one: it has no graph');
  if (!model.opsetImport.length) throw new InputError('the model names no opset; it is probably truncated');
  // Absent lists decode as one shared, frozen array, so lists are always replaced and never pushed to.
  return model;
}

export function decodeTensorProto(bytes: Uint8Array): TensorProto {
  return tensorType.decode(createReader(bytes)) as TensorProto;
}

/** The elements of a tensor that has no raw data. */
export function listedNumbers(tensor: TensorProto): ListedNumbers {
  const bytes = tensorType.encode(tensor).finish();
  checkLimit('listedBytes', bytes.length, `tensor "${tensor.name}"`);
  try {
    return listsType.decode(bytes) as unknown as ListedNumbers;
  } catch (cause) {
    throw new InputError(`the numbers of tensor "${tensor.name}" are damaged`, { cause });
  }
}

export function encodeModel(model: ModelProto): Uint8Array {
  return modelType.encode(model, createWriter()).finish();
}

export function encodeFunction(body: FunctionProto): Uint8Array {
  return root.lookupType('FunctionProto').encode(body).finish();
}

/** Things that people often hold in place of a model. */
function recogniseImpostor(bytes: Uint8Array): string | undefined {
  if (!bytes.length) return 'the file is empty';
  const start = new TextDecoder().decode(bytes.subarray(0, 256)).trimStart();
  if (start.startsWith('version https://git-lfs')) return 'this is a Git LFS pointer, not a model; run `git lfs pull`';
  if (/^<(!doctype|html|head|body|\?xml|!--)/i.test(start)) {
    return 'this is an HTML page, not a model; download the raw file';
  }
  if (start.startsWith('PK\x03\x04')) return 'this is a zip archive or a PyTorch checkpoint, not an ONNX model';
  if (start.slice(4, 8) === 'ORTM') return 'this is in the ORT format; use the .onnx file that it was made from';
  return undefined;
}

/** A deep copy that keeps unknown fields and shares the bytes of weights. */
export function cloneMessage<T>(message: T): T {
  if (typeof message !== 'object' || message === null || ArrayBuffer.isView(message)) return message;
  if (Array.isArray(message)) {
    return (typeof message[0] === 'object' ? message.map(cloneMessage) : message.slice()) as T;
  }
  const copy = Object.create(Object.getPrototypeOf(message));
  for (const key of Object.getOwnPropertyNames(message)) copy[key] = cloneMessage(message[key as keyof T]);
  return copy;
}
