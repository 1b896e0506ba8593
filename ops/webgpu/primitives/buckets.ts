// Sums of values through hash tables, without atomics. Inserting a key and answering a query are *events*, in a fixed
// order. A workgroup keeps a few buckets in its memory, and plays the events that fall into them. Within one hash a
// query falls into one bucket, so the hashes take turns, and no two workgroups ever add to the same output.
import { elementwise, kernel, lanes } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, rowsOf, type View } from '../engine/view.js';
import { fill } from './algebra.js';
import type { Attention } from './attention/tokens.js';

export interface HashTables {
  buckets: number;
  /** Those of K and V, or of Q if the two differ. */
  heads: number;
  past?: View;
  next?: View;
}

const mostOwned = 32;
const mostOwners = 256;

const orderRoles = { lead: 'int', lag: 'int', causal: 'int', group: 'int' } as const;

/** The `lead` keys that all queries see come first. Then each query brings its key, if causal, and its group of heads. */
const order = /* wgsl */ `
  // A negative sibling marks a key, and a negative row nothing at all.
  struct Event { row: i32, sibling: i32 }

  fn eventAt(index: i32) -> Event {
    if (index < u.lead) { return Event(index, -1); }
    let query = (index - u.lead) / (u.group + u.causal);
    let sibling = (index - u.lead) % (u.group + u.causal) - u.causal;
    return Event(query + select(0, u.lag, sibling < 0), sibling);
  }

  fn planeOf(at: Plane, event: Event) -> Plane {
    return Plane(at.entry, at.head * u.group + event.sibling, at.heads * u.group);
  }`;

const listEvents = elementwise(
  'list the buckets of events',
  { ...orderRoles, q: 'input', k: 'input', mask: 'input', events: 'output', buckets: 'float' },
  /* wgsl */ `
    let event = eventAt(column);
    var code = -1.0;
    if (event.sibling >= 0) {
      q_start = locate_q(planeOf(at, event));
      code = q(event.row, row);
    } else if (event.row >= 0 && (!has_mask() || mask_bits(0, event.row) != 0)) {
      code = k(event.row, row);
    }
    // By its bits, since comparisons promise nothing for NaN.
    let size = bitcast<u32>(code) & 0x7fffffff;
    let isBucket = size < bitcast<u32>(u.buckets) && code >= 0 && code == floor(code);
    set_events(row, column, select(-1, code, isBucket));`,
  order,
);

const playEvents = kernel(
  'play the events of a hash',
  { ...orderRoles, events: 'input', v: 'input', past: 'input', next: 'output', output: 'output', owned: 'int' },
  /* wgsl */ `${order}
    // Each lane has a channel of every bucket to itself.
    var<workgroup> table: array<f32, ${mostOwned} * LANES>;
    var<workgroup> hits: array<u32, LANES>;

    fn play(at: Plane, event: Event, cell: i32, channel: i32) {
      if (event.sibling < 0) {
        table[cell] += v(event.row, channel);
      } else {
        output_start = locate_output(planeOf(at, event));
        set_output(event.row, channel, output(event.row, channel) + table[cell]);
      }
    }

    fn run(at: Plane, part: i32) {
      let slices = ceilDiv(u.v.columns, LANES);
      let first = part / slices * u.owned;
      let channel = part % slices * LANES + lane;
      let works = channel < u.v.columns;
      for (var n = 0; works && n < u.owned; n++) { table[n * LANES + lane] = select(0, past(first + n, channel), has_past()); }

      for (var start = 0; start < u.events.columns; start += 32 * LANES) {
        var found = 0u;
        for (var n = 0; n < min(32, u.events.columns - start - 32 * lane); n++) {
          found |= u32(u32(i32(events(0, start + 32 * lane + n)) - first) < u32(u.owned)) << u32(n);
        }
        workgroupBarrier();
        hits[lane] = found;
        workgroupBarrier();
        for (var word = 0; works && word < LANES; word++) {
          for (var rest = hits[word]; rest != 0; rest &= rest - 1) {
            let index = start + 32 * word + i32(firstTrailingBit(rest));
            play(at, eventAt(index), (i32(events(0, index)) - first) * LANES + lane, channel);
          }
        }
      }
      for (var n = 0; works && has_next() && n < u.owned; n++) { set_next(first + n, channel, table[n * LANES + lane]); }
    }`,
);

export function sumBuckets(gpu: Recorder, attention: Attention, { buckets, heads, past, next }: HashTables): void {
  const { q, k, v, mask, output, window } = attention;
  if (!heads || !v.columns) return;
  const [causal, lag, group] = [Number(window.right === 0), k.rows - q.rows, q.heads / heads];
  const lead = causal ? Math.max(lag, 0) : k.rows;
  const sequence = { lead, lag, causal, group };
  const events = gpu.workspace('events', heads, q.columns, lead + q.rows * (group + causal));
  gpu.forEach(listEvents, events, { ...sequence, q, k, mask, events, buckets });
  fill(gpu, 0, output);

  // Every owner reads all the events, so few events get few owners. The result is the same for any number.
  const wanted = Math.min(2 ** Math.ceil(Math.log2(events.columns / 128 + 1)), mostOwners);
  const owned = Math.max(1, Math.min(buckets / wanted, mostOwned));
  for (let hash = 0; hash < q.columns; hash++) {
    const [from, to] = [past, next].map((tables) => tables && rowsOf(tables, hash * buckets, buckets));
    const values = { ...sequence, events: rowsOf(events, hash, 1), v, past: from, next: to, output, owned };
    gpu.dispatch(playEvents, heads, (buckets / owned) * ceilDiv(v.columns, lanes), values);
  }
}
