import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

/** A folder that is new for each test of the enclosing suite. */
export function scratchFolder() {
  let root;
  beforeEach(() => (root = mkdtempSync(join(tmpdir(), 'attnpack-'))));
  afterEach(() => rmSync(root, { recursive: true, force: true }));
  const at = (...parts) => join(root, ...parts);
  const write = (name, content) => {
    mkdirSync(dirname(at(name)), { recursive: true });
    writeFileSync(at(name), content);
    return at(name);
  };
  return { at, write };
}

export function npy(descr, shape, data, { fortran = 'False', version = 1 } = {}) {
  const header = Buffer.from(`{'descr': '${descr}', 'fortran_order': ${fortran}, 'shape': (${shape}), }\n`);
  const length = [header.length, 0, ...(version > 1 ? [0, 0] : [])];
  const start = Buffer.from([0x93, ...Buffer.from('NUMPY'), version, 0, ...length]);
  return Buffer.concat([start, header, Buffer.from(data.buffer, data.byteOffset, data.byteLength)]);
}

export function safetensors(header, data) {
  const text = Buffer.from(JSON.stringify({ __metadata__: { format: 'pt' }, ...header }));
  return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(text.length)).buffer), text, Buffer.from(data.buffer)]);
}
