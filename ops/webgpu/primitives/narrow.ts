import { elementwise } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, type Memory, viewOf } from '../engine/view.js';

const pack = elementwise(
  'narrow to float16',
  { wide: 'input', pairs: 'output', each: 'int' },
  /* wgsl */ `
    let pair = at.entry * u.each + column;
    if (pair < u.pairs.columns) { set_pairs_bits(0, pair, halfOf(wide_word(2 * pair)) | (halfOf(wide_word(2 * pair + 1)) << 16)); }`,
  /* wgsl */ `
    // pack2x16float may truncate, and promises nothing for what float16 cannot hold.
    fn halfOf(bits: u32) -> u32 {
      let size = bits & 0x7fffffff;
      let nearest = (size + 0xfff + ((size >> 13) & 1)) >> 13;
      var half = min(nearest - (112 << 10), 0x7c00);
      if (size < (113 << 23)) { half = u32(round(bitcast<f32>(size) * 0x1p24f)); }
      return select(half | ((bits >> 16) & 0x8000), 0x7e00, size > 0x7f800000);
    }`,
);

/** Rounds `count` float32 values to float16. Each invocation writes a whole word, even where that spans two rows. */
export function narrow(gpu: Recorder, from: Memory, to: Memory, count: number): void {
  if (!count) return;
  const [wide, pairs] = [viewOf(from, [1, 1, 1, count]), viewOf(to, [1, 1, 1, ceilDiv(count, 2)])];
  const each = ceilDiv(pairs.columns, gpu.batch);
  gpu.forEach(pack, [1, 1, each], { wide, pairs, each });
}
