import { allStatic, normalAxis, type RuleContext } from './facts.js';
import { add, sign, subtract, type Sym } from './symbolic.js';

/** What a Slice node takes along one axis. `start` is undefined where it cannot be told. */
export interface AxisSlice {
  start?: Sym;
  step: number;
  length: Sym;
}

/** Exporters write "to the end" as the largest int32 or int64, or as some other huge number. */
const endless = 1e7;

/** One entry for each axis of the input, or undefined if even the sliced axes are unknown. */
export function readSlice({ input, ints, symbols }: RuleContext): AxisSlice[] | undefined {
  const { dims } = input(0);
  const [starts, ends, givenAxes, steps] = ['starts', 'ends', 'axes', 'steps'].map((name, i) => ints(name, i + 1));
  const axes = givenAxes === undefined ? starts?.map((_, axis) => axis) : givenAxes;
  if (!dims || !axes || !allStatic(axes)) return undefined;

  return dims.map((size, axis) => {
    const at = axes.findIndex((sliced) => normalAxis(sliced, dims.length) === axis);
    if (at < 0) return { start: 0, step: 1, length: size };
    const [start, end, step] = [starts?.[at], ends?.[at], steps === undefined ? 1 : steps?.[at]];
    if (start === undefined || end === undefined || typeof step !== 'number' || step === 0) {
      return { step: 1, length: symbols.size() };
    }
    if (typeof size === 'number' && typeof start === 'number' && typeof end === 'number') {
      return staticSlice(size, start, end, step);
    }
    const fits = (bound: Sym): boolean =>
      typeof bound === 'number' ||
      [subtract(size, bound), add(size, bound)].every((room) => sign(symbols.asDeclared(room)));
    const [from, to] = [start, end].map((bound) => (fits(bound) ? position(bound, size) : undefined));
    const known = step === 1 && from !== undefined && to !== undefined;
    const length = known ? subtract(to, from) : symbols.cut([size, start, end, step]);
    // A start beyond the end leaves no element that it could be wrong for.
    return { start: step < 0 ? undefined : (from ?? (sign(start) ? start : undefined)), step, length };
  });
}

function staticSlice(size: number, start: number, end: number, step: number): AxisSlice {
  const clamp = (bound: number, low: number, high: number): number =>
    Math.max(low, Math.min(high, bound < 0 ? bound + size : bound));
  const from = step > 0 ? clamp(start, 0, size) : clamp(start, 0, size - 1);
  const to = step > 0 ? clamp(end, 0, size) : clamp(end, -1, size - 1);
  return { start: from, step, length: Math.max(0, Math.ceil((to - from) / step)) };
}

/** Undefined where the bound may be clamped, as in `cache[-window:]`. One that is computed must be known to fit. */
function position(bound: Sym, size: Sym): Sym | undefined {
  if (typeof bound !== 'number') {
    return sign(bound) ? bound : sign(subtract(0, bound)) ? add(size, bound) : undefined;
  }
  if (bound === 0 || bound <= -endless) return 0;
  if (bound >= endless) return size;
  if (typeof size !== 'number') return undefined;
  return bound > 0 ? Math.min(bound, size) : Math.max(size + bound, 0);
}
