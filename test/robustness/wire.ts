// Protobuf's wire format, written out here so that the codec is checked by code that it shares nothing with.

export function varint(value) {
  const bytes = [];
  let rest = BigInt.asUintN(64, BigInt(value));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return Buffer.from([...bytes, Number(rest)]);
}

export const [variable, eightBytes, delimited, fourBytes] = [0, 1, 2, 5];

export const field = (number, wire, content) =>
  Buffer.concat([varint(8 * number + wire), ...(wire === delimited ? [varint(content.length)] : []), content]);

export function fieldsOf(bytes) {
  let at = 0;
  const take = (length) => bytes.subarray(at, (at += length));
  const varintBytes = () => take(bytes.subarray(at).findIndex((byte) => byte < 128) + 1);
  const count = () => varintBytes().reduceRight((sum, byte) => sum * 128 + (byte & 127), 0);
  const fields = [];
  while (at < bytes.length) {
    const tag = count();
    const wire = tag % 8;
    const content = wire === variable ? varintBytes() : take(wire === delimited ? count() : wire === fourBytes ? 4 : 8);
    fields.push({ number: (tag - wire) / 8, wire, content });
  }
  return fields;
}
