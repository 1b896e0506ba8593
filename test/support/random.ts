/** A seeded stream of numbers, the same on every machine. */
export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) >>> 0;
  const uniform = () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    const mixed = Math.imul(state ^ (state >>> 15), 0x85ebca6b);
    return (((mixed ^ (mixed >>> 13)) >>> 0) + 0.5) / 2 ** 32;
  };
  const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  const integer = (low, high) => low + Math.floor(uniform() * (high - low + 1));
  const pick = (choices) => choices[integer(0, choices.length - 1)];
  const floats = (dims, spread = 1) => tensor('float32', dims, () => Math.fround(spread * normal()));
  return { uniform, normal, integer, pick, floats };
}

/** A tensor whose elements are `element(...index)`. */
export function tensor(type, dims, element) {
  const data = Array.from({ length: dims.reduce((a, b) => a * b, 1) }, (_, flat) => {
    const index = [];
    for (const size of dims.toReversed()) {
      index.unshift(flat % size);
      flat = Math.floor(flat / size);
    }
    return Number(element(...index));
  });
  return { type, dims, data };
}
