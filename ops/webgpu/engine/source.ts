// Completes a kernel's WGSL with its bindings, an accessor for each view, and the entry point.
import { lanes, type Role, type Signature, viewFields } from './kernel.js';

export interface Dialect {
  /** Consecutive invocations that are sure to share a subgroup; 1 without that feature. */
  span: number;
  f16: boolean;
}

const preamble = ({ span, f16 }: Dialect): string => /* wgsl */ `
  ${span > 1 ? 'enable subgroups;' : ''}
  ${f16 ? 'enable f16;' : ''}
  const LANES = ${lanes};
  const SPAN = ${span};

  struct View { @align(16) ${viewFields.map((field) => `${field}: i32`).join(', ')}, aligned: i32 }
  struct Plane { entry: i32, head: i32, heads: i32 }

  var<private> lane: i32;
  var<private> team: i32;
  var<private> member: i32;
  var<workgroup> agreement: i32;

  fn ceilDiv(a: i32, b: i32) -> i32 { return i32(u32(a + b - 1) / u32(b)); }
  fn shuffled(x: vec4f, distance: i32) -> vec4f { return ${span > 1 ? 'subgroupShuffleXor(x, u32(distance))' : 'x'}; }

  // The first lane's value, in a form that may steer barriers.
  fn agreed(x: i32) -> i32 {
    if (lane == 0) { agreement = x; }
    return workgroupUniformLoad(&agreement);
  }`;

/**
 * `x4` gives four columns, and zeros for a negative row or past the last column. `x_bits` does not convert.
 * Accessors are inlined many times, and the software adapter compiles branches slowly, so they select instead.
 */
const input = (x: string): string => /* wgsl */ `
  fn ${x}_word(index: i32) -> u32 { return ${x}_data[index >> 2][index & 3]; }
  fn ${x}_bits(row: i32, column: i32) -> u32 {
    let size = u32(u.${x}.elementBytes);
    let byte = u32(${x}_index(row, column)) * size;
    return (${x}_word(i32(byte >> 2)) >> (8 * (byte & 3))) & (0xffffffffu >> (32 - 8 * size));
  }
  fn ${x}(row: i32, column: i32) -> f32 {
    let bits = ${x}_bits(row, column);
    return select(bitcast<f32>(bits), unpack2x16float(bits).x, u.${x}.elementBytes == 2);
  }
  fn ${x}4(row: i32, column: i32) -> vec4f {
    var four = vec4f();
    let count = select(min(4, u.${x}.columns - column), 0, row < 0);
    if ((u.${x}.aligned != 0) & (count > 0)) {
      let index = ${x}_index(row, column);
      let isHalf = u.${x}.elementBytes == 2;
      let words = ${x}_data[index >> select(2u, 3u, isHalf)];
      let pairs = select(words.xy, words.zw, (index & 4) != 0);
      four = select(bitcast<vec4f>(words), vec4f(unpack2x16float(pairs.x), unpack2x16float(pairs.y)), isHalf);
    } else {
      for (var c = 0; c < count; c++) { four = select(four, vec4f(${x}(row, column + c)), vec4i(0, 1, 2, 3) == vec4i(c)); }
    }
    return four;
  }`;

const output = (x: string): string => /* wgsl */ `
  fn ${x}(row: i32, column: i32) -> f32 { return bitcast<f32>(${x}_data[${x}_index(row, column)]); }
  fn set_${x}_bits(row: i32, column: i32, bits: u32) { ${x}_data[${x}_index(row, column)] = bits; }
  fn set_${x}(row: i32, column: i32, value: f32) { set_${x}_bits(row, column, bitcast<u32>(value)); }`;

/** `x_or` and `x_at` allow for an absent table. `x_at` may steer barriers in a kernel that writes no table. */
const table = (x: string): string => /* wgsl */ `
  fn ${x}(row: i32, column: i32) -> i32 { return tables[${x}_index(row, column)]; }
  fn ${x}_or(row: i32, column: i32, absent: i32) -> i32 { return select(absent, ${x}(row, column), has_${x}()); }
  fn ${x}_at(at: Plane, row: i32, column: i32, absent: i32) -> i32 {
    return select(absent, tables[locate_${x}(at) + row * u.${x}.rowStride + column * u.${x}.columnStride], has_${x}());
  }`;

const outputTable = (x: string): string => /* wgsl */ `${table(x)}
  fn set_${x}(row: i32, column: i32, value: i32) { tables[${x}_index(row, column)] = value; }`;

const accessors: Partial<Record<Role, (name: string) => string>> = { input, output, table, outputTable };

/** A view with fewer heads than the dispatch shares them. Reading an absent one gives an arbitrary value. */
const view = ([x, role]: [string, Role]): string => /* wgsl */ `
  var<private> ${x}_start: i32;
  fn has_${x}() -> bool { return u.${x}.elementBytes != 0; }
  fn locate_${x}(at: Plane) -> i32 {
    // One head count divides the other. Their product might overflow.
    let counts = vec2u(vec2i(u.${x}.heads, at.heads));
    let ratios = max(counts / counts.yx, vec2u(1));
    let head = u32(at.head) * ratios.x / ratios.y;
    return u.${x}.start + at.entry * u.${x}.batchStride + i32(head) * u.${x}.headStride;
  }
  fn ${x}_index(row: i32, column: i32) -> i32 {
    return ${x}_start + row * u.${x}.rowStride + column * u.${x}.columnStride;
  }
  ${accessors[role]!(x)}`;

function binding([name, role]: [string, Role], index: number): string {
  const [access, element] = role === 'input' ? ['read', 'vec4u'] : ['read_write', 'u32'];
  return `@group(0) @binding(${index + 2}) var<storage, ${access}> ${name}_data: array<${element}>;`;
}

export function sourceOf(code: string, { views, numbers, bound, writesTables }: Signature, dialect: Dialect): string {
  const isWanted = 'entries_at(at, 0, 0, 1)';
  return /* wgsl */ `${preamble(dialect)}
    struct Arguments {
      ${views.map(([name]) => `${name}: View,`).join(' ')}
      ${numbers.map(([name, role]) => `${name}: ${role === 'int' ? 'i32' : 'f32'},`).join(' ')}
    }
    @group(0) @binding(0) var<uniform> u: Arguments;
    @group(0) @binding(1) var<storage, ${writesTables ? 'read_write' : 'read'}> tables: array<i32>;
    ${bound.map(binding).join('\n')}
    ${views.map(view).join('\n')}
    ${code}

    @compute @workgroup_size(LANES)
    fn main(@builtin(workgroup_id) id: vec3u, @builtin(num_workgroups) grid: vec3u,
            @builtin(local_invocation_index) local: u32) {
      let index = i32(id.y * grid.x + id.x);
      let plane = index / u.gridParts;
      let at = Plane(plane / u.gridHeads, plane % u.gridHeads, u.gridHeads);
      if (at.entry >= u.gridBatch) { return; }
      lane = i32(local);
      team = lane >> 3;
      member = lane & 7;
      if (has_entries() && ${writesTables ? `agreed(${isWanted})` : isWanted} == 0) { return; }
      ${views.map(([name]) => `${name}_start = locate_${name}(at);`).join('\n')}
      run(at, index % u.gridParts);
    }`;
}
