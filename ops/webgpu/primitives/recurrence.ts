// The recurrence in chunks that run side by side. A first walk finds what each chunk adds to the state, a scan over the
// chunks turns that into the state before each, and a second walk starts from there and makes the outputs.
import { elementwise, kernel, lanes } from '../engine/kernel.js';
import type { Recorder } from '../engine/recorder.js';
import { ceilDiv, roundUp, type View } from '../engine/view.js';

/** As in ops/native/primitives/recurrence.h. */
export interface Recurrence {
  q: View;
  k: View;
  v: View;
  output: View;
  mask?: View;
  keyLogs?: View;
  valueLogs?: View;
  past?: View;
  present?: View;
  reverse: number;
}

const orderRoles = { live: 'table', keys: 'int', steps: 'int', size: 'int', reverse: 'int' } as const;

/** The row that a step takes, or a negative number if it has none. */
const order = /* wgsl */ `
  fn rowAt(step: i32, rows: i32) -> i32 {
    return select(select(step - u.steps + rows, rows - 1 - step, u.reverse != 0), -1, step >= u.steps);
  }
  fn keyAt(step: i32) -> i32 {
    let key = rowAt(step, u.keys);
    return select(key, -1, live_or(0, max(key, 0), 1) == 0);
  }`;

/** WGSL promises no infinities, so the floor stands in for them. Its `exp` is too rough for factors that pile up. */
const decay = /* wgsl */ `
  const LOWEST_LOG = -200.0;
  fn factors(logs: vec4f) -> vec4f {
    let x = max(logs, vec4f(LOWEST_LOG));
    let series = x + x * x * (1.0 / 2 + x * (1.0 / 6 + x * (1.0 / 24 + x * (1.0 / 120 + x / 720))));
    return select(exp(x), 1 + series, abs(x) < vec4f(0.25));
  }
  fn factor(x: f32) -> f32 { return factors(vec4f(x)).x; }`;

// As a table, the mask leaves the walk within the default limit on bindings.
const listLive = elementwise(
  'list live keys',
  { mask: 'input', live: 'outputTable' },
  'set_live(0, column, i32(mask_bits(0, column)));',
);

/** A lane holds `4 · vectors` rows of one column of the state, and steps them through the chunk; then the next rows. */
const walkCode = (vectors: number): string => /* wgsl */ `${order} ${decay}
  const VECTORS = ${vectors};
  const STAGED = 16;
  var<workgroup> queries: array<vec4f, STAGED * VECTORS>;
  var<workgroup> keys: array<vec4f, STAGED * VECTORS>;
  var<workgroup> lambdas: array<vec4f, STAGED * VECTORS>;

  fn stage(first: i32, top: i32) {
    for (var item = lane; item < STAGED * VECTORS; item += LANES) {
      let step = first + item / VECTORS;
      let channel = top + 4 * (item % VECTORS);
      let key = keyAt(step);
      keys[item] = k4(key, channel);
      if (has_output()) { queries[item] = q4(rowAt(step, u.q.rows), channel); }
      var logs = vec4f();
      if (has_keyLogs() && key >= 0) {
        logs = select(keyLogs4(key, channel), vec4f(keyLogs(key, 0)), u.keyLogs.columns == 1);
      }
      lambdas[item] = factors(logs);
    }
  }

  // The value, its log decay, and the output of the rows above.
  fn tokenAt(step: i32, column: i32, top: i32) -> vec3f {
    let key = keyAt(step);
    let query = rowAt(step, u.q.rows);
    var token = vec3f();
    if (key >= 0) { token = vec3f(v(key, column), select(0, valueLogs(key, column), has_valueLogs()), 0); }
    if (has_output() && top > 0 && query >= 0) { token.z = output(query, column); }
    return token;
  }

  fn run(at: Plane, part: i32) {
    let slices = ceilDiv(u.v.columns, LANES);
    let chunk = part / slices;
    let column = part % slices * LANES + lane;
    let isInside = column < u.v.columns;
    let end = min((chunk + 1) * u.size, u.steps);
    for (var top = 0; top < u.k.columns; top += 4 * VECTORS) {
      let rows = select(0, u.k.columns - top, isInside);
      let corner = chunk * u.k.columns + top;
      var state: array<vec4f, VECTORS>;
      for (var i = 0; i < 4 * VECTORS; i++) {
        if (i < rows) { state[i >> 2][i & 3] = states(corner + i, column); }
      }
      var next = vec3f();
      if (isInside) { next = tokenAt(chunk * u.size, column, top); }

      for (var first = chunk * u.size; first < end; first += STAGED) {
        workgroupBarrier();
        stage(first, top);
        workgroupBarrier();
        for (var t = 0; isInside && t < min(STAGED, end - first); t++) {
          let token = next;
          // The arithmetic hides these loads.
          if (first + t + 1 < end) { next = tokenAt(first + t + 1, column, top); }
          if (has_keyLogs() || has_valueLogs()) {
            let gamma = factor(token.y);
            for (var n = 0; n < VECTORS; n++) { state[n] *= lambdas[t * VECTORS + n] * gamma; }
          }
          for (var n = 0; n < VECTORS; n++) { state[n] += keys[t * VECTORS + n] * token.x; }

          let query = rowAt(first + t, u.q.rows);
          if (!has_output() || query < 0) { continue; }
          var sums = vec4f(token.z, 0, 0, 0);
          for (var n = 0; n < VECTORS; n++) { sums += queries[t * VECTORS + n] * state[n]; }
          set_output(query, column, dot(sums, vec4f(1)));
        }
      }
      for (var i = 0; i < 4 * VECTORS; i++) {
        if (i < rows) { set_states(corner + i, column, state[i >> 2][i & 3]); }
      }
    }
  }`;

const [narrowWalk, wideWalk] = [1, 8].map((vectors) =>
  kernel(
    `walk chunks with ${vectors} vectors`,
    {
      ...({ q: 'input', k: 'input', v: 'input', keyLogs: 'input', valueLogs: 'input' } as const),
      ...({ states: 'output', output: 'output' } as const),
      ...orderRoles,
    },
    walkCode(vectors),
  ),
);

const sumLogs = elementwise(
  'sum the log decays of chunks',
  { logs: 'input', totals: 'output', ...orderRoles },
  /* wgsl */ `
    var sum = 0.0;
    for (var step = row * u.size; step < (row + 1) * u.size; step++) {
      let key = keyAt(step);
      if (key >= 0) { sum += max(logs(key, column), LOWEST_LOG); }
    }
    set_totals(row, column, sum);`,
  order + decay,
);

/** Replaces what each chunk adds by the state before it, and puts the state after them all in `last`. */
const scanChunks = elementwise(
  'scan chunks',
  { past: 'input', keyLogs: 'input', valueLogs: 'input', states: 'output', last: 'output', count: 'int' },
  /* wgsl */ `
    var state = select(0, past(row, column), has_past());
    for (var chunk = 0; chunk < u.count; chunk++) {
      let place = chunk * u.last.rows + row;
      let added = states(place, column);
      let logDecay = select(0, keyLogs(chunk, row), has_keyLogs()) + select(0, valueLogs(chunk, column), has_valueLogs());
      set_states(place, column, state);
      state = state * factor(logDecay) + added;
    }
    set_last(row, column, state);`,
  decay,
);

export function recur(gpu: Recorder, { mask, past, present, output, ...operands }: Recurrence): void {
  const { q, k, v } = operands;
  // Long enough that the chunks' states are no larger than the queries or the output.
  const size = roundUp(Math.min(k.columns, v.columns) || 1, 64);
  const steps = Math.max(q.rows, k.rows);
  const count = ceilDiv(steps, size);
  const live = mask && gpu.table(1, 1, k.rows);
  if (live) gpu.forEach(listLive, live, { mask, live });
  const given = { ...operands, live, keys: k.rows, steps, size };
  const walk = (states: View, into?: View): void => {
    const parts = count * ceilDiv(v.columns, lanes);
    gpu.dispatch(k.columns <= 4 ? narrowWalk : wideWalk, q.heads, parts, { ...given, states, output: into });
  };

  const last = present ?? gpu.workspace('last state', q.heads, k.columns, v.columns);
  if (count <= 1) {
    gpu.forEach(scanChunks, last, { past, last });
    return walk(last, output);
  }
  const states = gpu.zeros(q.heads, count * k.columns, v.columns);
  walk(states);
  const [keyLogs, valueLogs] = [operands.keyLogs, operands.valueLogs].map((logs) => {
    const totals = logs && gpu.zeros(logs.heads, count, logs.columns);
    if (totals) gpu.forEach(sumLogs, totals, { ...given, logs, totals });
    return totals;
  });
  gpu.forEach(scanChunks, last, { past, keyLogs, valueLogs, states, last, count });
  walk(states, output);
}
