// Lays the live tokens out in slots, to be walked a block at a time.
//
// Slots begin with the block before that of the first live token, so what earlier calls left over lies in the first two
// blocks. In step s, the queries of block s + 1 see blocks s and s + 1, and if that completes their block, block s
// retires.
import { elementwise } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, rowsOf, type View } from '../engine/view.js';
import { pointRoles, type Points, points, type Selection } from './points.js';

const walkRoles = { ...pointRoles, pastLength: 'input', block: 'int' } as const;

const frame = /* wgsl */ `${points}
  // The first occupied slot, the first of this call, and the one after the last.
  struct Frame { begin: i32, first: i32, end: i32 }

  // The length is an input, so it may be anything. It is held to 0 to 2⁶².
  fn pastWords() -> vec2u {
    let words = vec2u(pastLength_bits(0, 0), pastLength_bits(0, 1));
    if (!has_pastLength() || i32(words.y) < 0) { return vec2u(); }
    return select(words, vec2u(0, 1 << 30), words.y >= (1 << 30));
  }

  fn frameOf(at: Plane) -> Frame {
    let past = pastWords();
    let block = u32(u.block);
    let first = u.block + i32((past.y % block * (0xffffffff % block + 1) + past.x % block) % block);
    return Frame(select(0, u.block, past.y == 0 && past.x < block), first, first + pointCount(at));
  }

  fn isOccupied(frame: Frame, slot: i32) -> bool { return slot >= frame.begin && slot < frame.end; }`;

const planSteps = elementwise(
  'plan a walk',
  { ...walkRoles, queries: 'outputTable', offsets: 'outputTable', retiring: 'outputTable', nextLength: 'output' },
  /* wgsl */ `
    let frame = frameOf(at);
    let start = row * u.block;
    let stop = start + 2 * u.block;
    let first = max(frame.first, start + u.block);
    if (column < u.queries.columns) {
      set_queries(row, column, select(-1, asker(at, first + column - frame.first), first + column < stop));
    }
    if (column > 0) { return; }
    set_offsets(row, 0, first - start);
    let retires = start >= frame.begin && asker(at, stop - 1 - frame.first) >= 0;
    set_retiring(row, 0, select(0, clamp(frame.end - start, 0, u.block), retires));
    if (row > 0 || !has_nextLength()) { return; }
    let past = pastWords();
    let low = past.x + u32(pointCount(at));
    set_nextLength_bits(0, 0, low);
    set_nextLength_bits(0, 1, past.y + u32(low < past.x));`,
  /* wgsl */ `${frame}
    // The token whose query has this rank, or −1. Without state, the padding after the last live token asks too.
    fn asker(at: Plane, rank: i32) -> i32 {
      let count = pointCount(at);
      if (rank < count) { return positionOf(rank); }
      if (count == 0 || has_pastLength()) { return -1; }
      let token = positionOf(count - 1) + 1 + rank - count;
      return select(-1, token, token < u.rows.rows);
    }`,
);

const fillSlots = elementwise(
  'fill slots',
  { ...walkRoles, recent: 'input', slots: 'output', occupied: 'output' },
  /* wgsl */ `
    let frame = frameOf(at);
    if (!isOccupied(frame, row)) { return; }
    if (has_occupied() && at.head == 0 && column == 0) { set_occupied(0, row, 1); }
    if (column >= u.slots.columns) { return; }
    if (row < frame.first) {
      set_slots(row, column, recent(row, column));
    } else {
      set_slots(row, column, rows(positionOf(row - frame.first), column));
    }`,
  frame,
);

const keepSlots = elementwise(
  'keep slots',
  { ...walkRoles, slots: 'input', recent: 'output' },
  /* wgsl */ `
    let frame = frameOf(at);
    let slot = (frame.end / u.block - 1) * u.block + row;
    set_recent(row, column, 0);
    if (isOccupied(frame, slot)) { set_recent(row, column, slots(slot, column)); }`,
  frame,
);

const spread = elementwise(
  'spread a bias by distance',
  { byDistance: 'input', queries: 'table', offsets: 'table', bias: 'output' },
  /* wgsl */ `
    let query = queries(0, row);
    let apart = offsets(0, 0) + row - column;
    var bits = 0u;
    if (query >= 0 && apart >= 0 && apart < u.byDistance.columns) {
      bits = byDistance_bits(query, apart);
      if (u.byDistance.elementBytes == 2) { bits = select(bitcast<u32>(unpack2x16float(bits).x), 0xff800000, bits == 0xfc00); }
    }
    set_bias_bits(row, column, bits);`,
);

/** One step, as tables. */
export interface Step {
  /** The tokens that ask, −1 for none, and the slot of the first, counted from the step's older block. */
  queries: View;
  offsets: View;
  /** How many tokens retire, from the start of that block. */
  retiring: View;
}

export class BlockWalk {
  readonly block: number;
  readonly steps: Step[];
  /** Nonzero for the slots that hold a token, once `place` has run. */
  readonly occupied: View;
  readonly #frame: Selection & { pastLength?: View; block: number };

  /** With state, `length` has the number of live tokens before this call, and gets the number after it. */
  constructor(
    private readonly gpu: Recorder,
    live: Points,
    block: number,
    length?: { past: View; next: View },
  ) {
    const tokens = live.rows.rows;
    this.block = length ? block : Math.min(block, tokens);
    // After a state, the first token may be the last of its block.
    const count = ceilDiv(Math.max(tokens, 1) + (length ? block - 1 : 0), this.block);
    const width = Math.min(block, tokens);
    const [queries, offsets, retiring] = [width, 1, 1].map((columns) => gpu.table(1, count, columns));
    this.#frame = { ...live, pastLength: length?.past, block: this.block };
    gpu.forEach(planSteps, [1, count, width || 1], {
      ...this.#frame,
      queries,
      offsets,
      retiring,
      nextLength: length?.next,
    });
    this.occupied = gpu.zeros(1, 1, (count + 1) * this.block);
    this.steps = Array.from({ length: count }, (_, step) => ({
      queries: rowsOf(queries, step, 1),
      offsets: rowsOf(offsets, step, 1),
      retiring: rowsOf(retiring, step, 1),
    }));
  }

  /** Gives the slots of keys or values: the `recent` rows of the state, and then the live ones. */
  place(rows: View, recent?: View): View {
    const { gpu, occupied } = this;
    const slots = gpu.zeros(rows.heads, occupied.columns, rows.columns);
    const values = { ...this.#frame, rows, recent, slots, occupied };
    gpu.forEach(fillSlots, [slots.heads, slots.rows, slots.columns || 1], values);
    return slots;
  }

  /** Writes the two blocks that the next call begins with. */
  keep(slots: View, recent: View): void {
    this.gpu.forEach(keepSlots, recent, { ...this.#frame, slots, recent });
  }

  /** The bias of a step's queries and two blocks, from one for each distance. Farther keys get 0. */
  localBias(byDistance: View, step: Step): View {
    const bias = this.gpu.workspace('local bias', byDistance.heads, step.queries.columns, 2 * this.block);
    this.gpu.forEach(spread, bias, { byDistance, ...step, bias });
    return bias;
  }
}
