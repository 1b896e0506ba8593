// Inputs of the operators that count positions and keep a growing state.
import { tensor } from '../../support/random.js';

/** Rotary tables with the usual frequencies. */
export function rotation(positions, channels) {
  const table = (wave) =>
    tensor('float32', [positions, channels / 2], (p, c) => Math.fround(wave(p * 100 ** ((-2 * c) / channels))));
  return { cos: table(Math.cos), sin: table(Math.sin) };
}

/** `lists` has `[heads, rows]` for each pair of keys and values, by its prefix. */
export function randomState(random, { K, V }, lengths, lists) {
  const state = { past_length: { type: 'int64', dims: [lengths.length], data: lengths } };
  for (const [prefix, [heads, rows]] of Object.entries(lists)) {
    state[`${prefix}_keys`] = random.floats([lengths.length, heads, rows, K.dims[3]]);
    state[`${prefix}_values`] = random.floats([lengths.length, heads, rows, V.dims[3]]);
  }
  return state;
}
