import type { Tensor } from '../builder/onnx/tensor.js';

/** Keeps an even random draw of the tokens that it is shown (Vitter's algorithm R), the same draw each time. */
export class Reservoir {
  readonly #tokens: Float32Array[] = [];
  #dims: readonly number[] = [];
  #seen = 0;
  #state = 1;

  constructor(readonly capacity: number) {}

  get size(): number {
    return this.#tokens.length;
  }

  /** `dims` are `[tokens, heads, channels]`. */
  add([tokens, ...dims]: readonly number[], data: Float32Array): void {
    this.#dims = dims;
    const width = dims[0] * dims[1];
    for (let token = 0; token < tokens; token++) {
      this.#state = (Math.imul(this.#state, 1664525) + 1013904223) >>> 0;
      const slot = this.#seen < this.capacity ? this.#seen : Math.floor((this.#state / 2 ** 32) * (this.#seen + 1));
      // The very first token stays: language models give it much of their attention.
      if (slot < this.capacity && (slot > 0 || !this.#seen))
        this.#tokens[slot] = data.slice(token * width, (token + 1) * width);
      this.#seen++;
    }
  }

  /** `[heads, tokens, channels]` */
  tensor(): Tensor {
    const [heads, channels] = this.#dims;
    const data = new Float32Array(heads * this.size * channels);
    this.#tokens.forEach((token, at) => {
      for (let head = 0; head < heads; head++) {
        data.set(token.subarray(head * channels, (head + 1) * channels), (head * this.size + at) * channels);
      }
    });
    return { type: 'float32', dims: [heads, this.size, channels], data };
  }
}
