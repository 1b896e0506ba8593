// Reads which domains a model imports, and skips its graph and weights.
import { closeSync, openSync, readSync, statSync } from 'node:fs';
import protobuf from 'protobufjs';

/** Gives up to `length` bytes. */
type Read = (offset: number, length: number) => Uint8Array;

/** A protobuf tag is a field's number, then three bits for how it is stored. */
const varint = 0;
const delimited = 2;
const opsetImportTag = (8 << 3) | delimited;
const domainTag = (1 << 3) | delimited;

/** A tag and a length, or a tag and a number. */
const longestHeader = 20;
const longestImport = 4096;

/** Undefined if the source is no ONNX model or cannot be read, which is left to ORT to explain. */
export function importedDomains(source: string | Uint8Array): string[] | undefined {
  try {
    if (typeof source === 'string') return scanFile(source);
    return scan((offset, length) => source.subarray(offset, offset + length), source.length);
  } catch {
    return undefined;
  }
}

function scanFile(path: string): string[] | undefined {
  const stats = statSync(path);
  if (!stats.isFile()) return undefined;
  const file = openSync(path, 'r');
  try {
    return scan((offset, length) => {
      const bytes = new Uint8Array(length);
      return bytes.subarray(0, readSync(file, bytes, 0, length, offset));
    }, stats.size);
  } finally {
    closeSync(file);
  }
}

function scan(read: Read, size: number): string[] | undefined {
  const domains: string[] = [];
  for (let offset = 0; offset < size;) {
    const header = protobuf.Reader.create(read(offset, longestHeader));
    const tag = header.uint32();
    const storage = tag & 7;
    // A model has no other kinds of field, and none numbered 0.
    if (tag < 8 || (storage !== varint && storage !== delimited)) return undefined;
    const length = storage === delimited ? header.uint32() : 0;
    if (storage === varint) header.skip();
    offset += header.pos;
    if (tag === opsetImportTag) domains.push(domainIn(read(offset, Math.min(length, longestImport))));
    offset += length;
  }
  return domains.length ? domains : undefined;
}

function domainIn(opsetImport: Uint8Array): string {
  const reader = protobuf.Reader.create(opsetImport);
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    if (tag === domainTag) return reader.string();
    reader.skipType(tag & 7);
  }
  return '';
}
