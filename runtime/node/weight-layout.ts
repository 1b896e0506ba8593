import { type ExternalData, type ExternalRange, setExternalRange } from '../../builder/onnx/external-data.js';
import type { TensorProto } from '../../builder/onnx/proto.js';
import { fullRange } from './weight-files.js';

const chunkBytes = 4 * 2 ** 20;

/** A mapping starts at a multiple of 64 KiB on Windows, and of a page elsewhere. Small tensors get a cache line. */
const alignment = (length: number): number => (length >= 2 ** 20 ? 2 ** 16 : 64);

interface Piece {
  from: Required<ExternalRange>;
  offset: number;
  tensors: TensorProto[];
}

/** Tensors laid out in one new file. Those that shared their bytes still do. */
export class WeightLayout {
  readonly size: number = 0;
  readonly #pieces = new Map<string, Piece>();

  constructor(
    tensors: readonly TensorProto[],
    private readonly source: ExternalData,
  ) {
    for (const tensor of tensors) {
      const from = fullRange(tensor);
      const key = JSON.stringify(from);
      if (!this.#pieces.has(key)) {
        const offset = Math.ceil(this.size / alignment(from.length)) * alignment(from.length);
        this.#pieces.set(key, { from, offset, tensors: [] });
        this.size = offset + from.length;
      }
      this.#pieces.get(key)!.tensors.push(tensor);
    }
  }

  /** The new file's content. */
  *chunks(): Generator<Uint8Array> {
    let end = 0;
    for (const { from, offset } of this.#pieces.values()) {
      if (offset > end) yield new Uint8Array(offset - end);
      for (let done = 0; done < from.length; done += chunkBytes) {
        const length = Math.min(chunkBytes, from.length - done);
        yield this.source.read({ location: from.location, offset: from.offset + done, length });
      }
      end = offset + from.length;
    }
  }

  /** Makes the tensors refer to the new file. */
  pointAt(location: string): void {
    for (const { from, offset, tensors } of this.#pieces.values()) {
      for (const tensor of tensors) setExternalRange(tensor, { location, offset, length: from.length });
    }
  }
}
