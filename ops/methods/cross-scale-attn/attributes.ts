import { choice, float, int, text, type ValuesOf } from '../../core/attributes.js';
import { sharedAttributes } from '../../core/definition.js';

/** A grid of tokens, and where they lie among the keys. */
export interface Scale {
  height: number;
  width: number;
  tokens: number;
  start: number;
  end: number;
}

export function scalesOf(schedule: string): Scale[] {
  let end = 0;
  return schedule.split(',').map((grid) => {
    const [height, width = height] = grid.split('x').map(Number);
    const tokens = height * width;
    return { height, width, tokens, start: end, end: (end += tokens) };
  });
}

const scales = text(
  '1,2,4,6,8,12,16,20,24,32,40,48,64',
  '2 to 32 grids such as 8 or 6x8, with commas, whose sides never shrink and are at most 256',
  (list) =>
    /^[1-9]\d*(x[1-9]\d*)?(,[1-9]\d*(x[1-9]\d*)?){1,31}$/.test(list) &&
    scalesOf(list).every(({ height, width }, at, all) => {
      const next = all[at + 1] ?? { height: 256, width: 256 };
      return height <= next.height && width <= next.width;
    }),
  "The generator's schedule",
);

const windows = text(
  '1,1,3,5,7',
  '1 to 32 widths of 1 to 99, with commas',
  (list) => /^[1-9]\d?(,[1-9]\d?){0,31}$/.test(list),
  "For `csla`: the window in each of the last key scales, ending with the queries' own",
);

export const attributes = {
  mode: choice(['csla', 'cs4a'], 'Fixed local windows, or keys that the last dense scale chooses'),
  scales,
  dense_scales: int(11, [1, 31], 'How many of the first scales get exact attention'),
  sink_scales: int(5, [0, 32], 'How many of the first scales all queries see'),
  windows,
  block: int(128, [1, 4096], 'For `csla`: tokens on each side of a tile'),
  group_size: int(192, [1, 4096], 'For `cs4a`: queries that share a list of keys'),
  keep: float(0.2, 'above 0, up to 1', (x) => x > 0 && x <= 1, 'For `cs4a`: fraction of the keys in a list'),
  ...sharedAttributes,
};

export type Values = ValuesOf<typeof attributes>;

export const listLength = ({ end }: Scale, { keep }: Values): number => Math.ceil(Math.fround(keep * end));
