import { decodeTensorProto, listedNumbers } from '../../builder/onnx/codec.js';
import { typeOfCode } from '../../builder/onnx/element-type.js';
import type { TensorProto } from '../../builder/onnx/proto.js';
import { decodeTensor, product, tensorDims } from '../../builder/onnx/tensor.js';
import { InputError } from '../../common/errors.js';
import { arrayFromBytes, isNumeric } from '../../formats/arrays.js';
import type { Found } from './sample.js';

/** Reads an `input_N.pb` of ONNX's test data. The name may be empty. */
export function readTensorProto(bytes: Uint8Array): Found & { name: string } {
  let proto: TensorProto;
  try {
    proto = decodeTensorProto(bytes);
  } catch (cause) {
    if (cause instanceof InputError) throw cause;
    throw new InputError('not an ONNX tensor, or a truncated one', { cause });
  }
  const [type, dims] = [typeOfCode(proto.dataType), tensorDims(proto)];
  const data = dims.some((size) => size < 0) ? undefined : elementsOf(proto);
  if (data?.length !== product(dims)) throw new InputError('not a whole ONNX tensor of numbers or strings');
  return { name: proto.name ?? '', type, dims, data };
}

function elementsOf(proto: TensorProto): Found['data'] | undefined {
  const type = typeOfCode(proto.dataType);
  if (type === 'string') return proto.stringData?.map((text) => new TextDecoder().decode(text));
  if (!isNumeric(type)) return undefined;
  if (proto.rawData?.length) return arrayFromBytes(type, tensorDims(proto), proto.rawData).data;
  // As text, 64-bit integers keep every digit.
  if (type === 'int64' || type === 'uint64') return listedNumbers(proto)[`${type}Data`].map(String);
  return decodeTensor(proto)?.data;
}
