// How a logit is made from q·k, without infinities, which WGSL does not promise.
//
// Logits are held as quarters of their value. That changes no rounding, and leaves room below the lowest float, FLOOR:
// whatever lies there stands for −∞, as does a sum of masks that would have overflowed. A row's running maximum starts
// at FLOOR, so such a logit gets no weight, while a row that is masked wholly by the lowest float keeps equal ones.
import type { View } from '../engine/view.js';

const never = -1.6e38;

export interface Scoring {
  scale: number;
  softcap: number;
}

export interface Masking {
  bias?: View;
  mask?: View;
  maskValue: number;
  maskMode: string;
}

export const scoringRoles = { scale: 'float', softcap: 'float' } as const;

export const quarters = /* wgsl */ `
  const FLOOR = -0x1.fffffep125f;
  const NEVER = ${never}f;
  const NEGLIGIBLE = -87.0 / 4;

  fn weigh(logits: vec4f, top: vec4f) -> vec4f {
    let gap = logits - top;
    return select(exp(4 * gap), vec4f(), gap < vec4f(NEGLIGIBLE));
  }`;

export const scoring = /* wgsl */ `
  // The built-in tanh may overflow, and loses the digits of small arguments, which a large cap magnifies.
  fn softened(x: vec4f) -> vec4f {
    let y = clamp(x, vec4f(-15), vec4f(15));
    let z = y * y;
    let series = y * (1 + z * (-1.0 / 3 + z * (2.0 / 15 + z * (-17.0 / 315 + z * (62.0 / 2835)))));
    return select(1 - 2 / (exp(2 * y) + 1), series, z < vec4f(0.09));
  }

  fn scoresOf(products: vec4f) -> vec4f {
    var scores = products * u.scale;
    if (u.softcap > 0) { scores = u.softcap * softened(scores / u.softcap); }
    return scores;
  }`;

export const maskingRoles = {
  bias: 'input',
  mask: 'input',
  maskQuarter: 'float',
  keepsScore: 'int',
  keepsBias: 'int',
} as const;

export function maskingArguments({ bias, mask, maskValue, maskMode }: Masking) {
  const isFinite = maskValue > -Infinity;
  return {
    bias,
    mask,
    maskQuarter: isFinite ? maskValue / 4 : never,
    keepsScore: isFinite && maskMode === 'add',
    keepsBias: isFinite && maskMode !== 'override',
  };
}

export const masking = /* wgsl */ `
  fn biasAt(query: i32, key: i32) -> f32 {
    var added = 0.0;
    if (has_bias()) {
      let bits = bias_bits(query, key);
      let isHalf = u.bias.elementBytes == 2;
      let value = select(bitcast<f32>(bits), unpack2x16float(bits).x, isHalf);
      added = select(value * 0.25, NEVER, bits == select(0xff800000u, 0xfc00u, isHalf));
    }
    return added;
  }

  fn maskAllows(query: i32, key: i32) -> bool { return !has_mask() || mask_bits(query, key) != 0; }

  fn logitOf(score: f32, added: f32, allowed: bool) -> f32 {
    let masked = select(0, score, u.keepsScore != 0) + u.maskQuarter;
    return max(select(masked, score, allowed) + select(0, added, allowed | (u.keepsBias != 0)), NEVER);
  }`;

/** What forget gates add to a logit, from a table `gateSums` as `Forgetting` has it. */
export const decay = /* wgsl */ `
  fn decayOf(position: i32, key: i32) -> f32 {
    let fractions = f32(u32(gateSums(key, 1))) - f32(u32(gateSums(position, 1)));
    return select(0, 0.25 * (f32(gateSums(key, 0) - gateSums(position, 0)) + fractions * 0x1p-32f), has_gateSums());
  }`;
