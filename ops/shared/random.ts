// Seeded numbers. A body stores what it draws, so a model never depends on this code once it is written.
import { product, type Tensor } from '../../builder/onnx/tensor.js';
import { int } from '../core/attributes.js';

export const seedAttribute = { seed: int(0, [0], 'Decides what is drawn at random') };

export class Draws {
  #state: number;

  constructor(seed: number) {
    this.#state = seed;
  }

  /** Between 0 and 1, both excluded. A Weyl sequence through MurmurHash3's finaliser. */
  uniform(): number {
    let bits = (this.#state = (this.#state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return (((bits ^ (bits >>> 16)) >>> 9) + 0.5) / 2 ** 23;
  }

  normal(): number {
    return Math.sqrt(-2 * Math.log(this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
  }

  tensor(kind: 'uniform' | 'normal', dims: number[]): Tensor {
    return { type: 'float32', dims, data: Array.from({ length: product(dims) }, () => Math.fround(this[kind]())) };
  }
}

/**
 * For a Gaussian projection of rows whose channel count shows only at run time. The matrix `[channels, count]` reads these
 * in order, and starts again if they run out. That happens past 256 channels or a prime number of elements, so a second
 * pass falls into other columns.
 */
export const projectionDraws = (seed: number, count: number): Tensor =>
  new Draws(seed).tensor('normal', [Math.min(256 * count + 1, 16381)]);
