// protobufjs's reader and writer, made to lose nothing and to stop before a small file fills the memory.
import protobuf from 'protobufjs';
import { budget } from '../../common/limits.js';

// ORT takes any bytes for a name or for metadata. Where they are not UTF-8, those above 127 become lone surrogates,
// which no valid text holds, and are written back as they were.
const escapeBase = 0xdc00;
const escapedByte = /[\udc80-\udcff]/u;

function escaped(bytes: Uint8Array): string {
  const units = new Uint16Array(bytes).map((byte) => (byte < 128 ? byte : escapeBase + byte));
  let text = '';
  for (let at = 0; at < units.length; at += 4096) text += String.fromCharCode(...units.subarray(at, at + 4096));
  return text;
}

function unescaped(text: string): Uint8Array {
  const bytes = new Uint8Array(3 * text.length);
  const encoder = new TextEncoder();
  let length = 0;
  for (const character of text) {
    if (escapedByte.test(character)) bytes[length++] = character.charCodeAt(0) - escapeBase;
    else length += encoder.encodeInto(character, bytes.subarray(length)).written;
  }
  return bytes.subarray(0, length);
}

export function createReader(bytes: Uint8Array): protobuf.Reader {
  const reader = protobuf.Reader.create(bytes);
  const plain: protobuf.Reader = Object.getPrototypeOf(reader);
  const spend = budget('fields', 'the file');
  const bytesAt = (start: number): Uint8Array => {
    const end = reader.pos;
    reader.pos = start;
    const content = reader.bytes();
    reader.pos = end;
    return content;
  };
  reader.discardUnknown = false;
  reader.tag = () => (spend(1), plain.tag.call(reader));
  // A packed list has a number for each byte at most.
  reader.floats = (list) => (spend(bytesAt(reader.pos).length), plain.floats.call(reader, list));
  reader.int64s = (list) => (spend(bytesAt(reader.pos).length), plain.int64s.call(reader, list));
  reader.string = () => {
    const [start, text] = [reader.pos, plain.string.call(reader)];
    return text.includes('\ufffd') ? escaped(bytesAt(start)) : text;
  };
  return reader;
}

export function createWriter(): protobuf.Writer {
  const writer = protobuf.Writer.create();
  const plain = writer.string.bind(writer);
  writer.string = (text) => (escapedByte.test(text) ? writer.bytes(unescaped(text)) : plain(text));
  return writer;
}
