// The zip format, as far as NumPy writes it: members, a directory of them, and a last record that points there.
import { constants, inflateRawSync } from 'node:zlib';
import { InputError } from '../common/errors.js';
import { budget } from '../common/limits.js';

export const isZip = (bytes: Uint8Array): boolean => bytes[0] === 0x50 && bytes[1] === 0x4b;

const [entryMark, endMark, zip64Mark] = [0x02014b50, 0x06054b50, 0x07064b50];
const [stored, deflated] = [0, 8];

/** Stands for a size or offset that is given in the entry's zip64 field. */
const elsewhere = 0xffffffff;

function expect(holds: boolean): asserts holds {
  if (!holds) throw new InputError('the archive is truncated or damaged');
}

/** Lists the members by name. Each is unpacked only when its function is called. */
export function readZip(bytes: Uint8Array): Map<string, () => Uint8Array> {
  const part = (at: number, length: number): Uint8Array => {
    expect(at >= 0 && at + length <= bytes.length);
    return bytes.subarray(at, at + length);
  };
  const number = (at: number, width: number): number => part(at, width).reduceRight((sum, byte) => sum * 256 + byte, 0);

  // A comment of up to 64 KiB may follow the last record.
  let end = bytes.length - 22;
  while (number(end, 4) !== endMark) expect(bytes.length - --end <= 22 + 0xffff);
  const end64 = end >= 20 && number(end - 20, 4) === zip64Mark ? number(end - 12, 8) : undefined;
  const count = end64 === undefined ? number(end + 10, 2) : number(end64 + 32, 8);
  let at = end64 === undefined ? number(end + 16, 4) : number(end64 + 48, 8);

  const members = new Map<string, () => Uint8Array>();
  const [spendBytes, spendMembers] = [budget('archiveBytes', 'the archive'), budget('archiveMembers', 'the archive')];
  for (let index = 0; index < count; index++) {
    expect(number(at, 4) === entryMark);
    const [method, nameLength, extraLength, commentLength] = [10, 28, 30, 32].map((field) => number(at + field, 2));
    const [checksum, extras] = [number(at + 16, 4), at + 46 + nameLength];
    let wide = extras;
    while (wide < extras + extraLength && number(wide, 2) !== 1) wide += 4 + number(wide + 2, 2);
    const [size, packedSize, header] = [24, 20, 42]
      .map((field) => number(at + field, 4))
      .map((value) => (value === elsewhere ? number((wide += 8) - 4, 8) : value));
    spendBytes(size);
    spendMembers(1);
    members.set(new TextDecoder().decode(part(at + 46, nameLength)), () => {
      const content = unpack(
        part(header + 30 + number(header + 26, 2) + number(header + 28, 2), packedSize),
        method,
        size,
      );
      expect(content.length === size && crc32(content) === checksum);
      return content;
    });
    at = extras + extraLength + commentLength;
  }
  return members;
}

/** Stops at the declared size, whatever the data would unpack to. */
function unpack(packed: Uint8Array, method: number, size: number): Uint8Array {
  if (method === stored) return packed;
  if (method !== deflated) throw new InputError('its compression is unusual; write it with numpy.savez_compressed');
  try {
    return inflateRawSync(packed, { maxOutputLength: size + 1, chunkSize: size + constants.Z_MIN_CHUNK });
  } catch (cause) {
    throw new InputError(`the archive is damaged (${(cause as Error).message})`, { cause });
  }
}

const remainders = new Int32Array(256).map((_, byte) => {
  for (let bit = 0; bit < 8; bit++) byte = (byte >>> 1) ^ (byte & 1 ? 0xedb88320 : 0);
  return byte;
});

/** Node has one of its own only from 20.15. */
function crc32(bytes: Uint8Array): number {
  let sum = -1;
  for (let at = 0; at < bytes.length; at++) sum = (sum >>> 8) ^ remainders[(sum ^ bytes[at]) & 255];
  return ~sum >>> 0;
}
