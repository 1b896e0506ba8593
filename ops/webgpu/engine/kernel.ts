// What a kernel is, and how its arguments are laid out in a uniform buffer.
import type { View } from './view.js';

/** Invocations in a workgroup. They form 8 teams of 8 members. */
export const lanes = 64;

/**
 * An `input` or an `output` takes a storage binding of its own. Outputs have 32-bit elements, so that no two
 * invocations share a word. Tables hold int32 and all share one binding.
 */
export type Role = 'input' | 'output' | 'table' | 'outputTable' | 'int' | 'float';
export type Roles = Record<string, Role>;

/** A view may be absent, and a missing number is 0. */
export type Arguments<R extends Roles = Roles> = {
  [Name in keyof R]?: R[Name] extends 'int' | 'float' ? number | boolean : Role extends R[Name] ? unknown : View;
};

export interface Kernel<R extends Roles = Roles> {
  /** Identifies the code: pipelines are cached by it. */
  name: string;
  roles: R;
  /** Defines `fn run(at: Plane, part: i32)`, which a workgroup calls for one part of one head of one batch entry. */
  code: string;
}

export const kernel = <const R extends Roles>(name: string, roles: R, code: string): Kernel<R> => ({
  name,
  roles,
  code,
});

/** A kernel that runs `body` for each `row` and `column` of a grid, without barriers. */
export function elementwise<const R extends Roles>(name: string, roles: R, body: string, helpers = ''): Kernel<R> {
  const code = /* wgsl */ `${helpers}
    fn run(at: Plane, part: i32) {
      let item = part * LANES + lane;
      let row = item / u.gridColumns;
      let column = item % u.gridColumns;
      if (row >= u.gridRows) { return; }
      ${body}
    }`;
  return kernel(name, { ...roles, gridRows: 'int', gridColumns: 'int' }, code);
}

export const viewFields = [
  'start',
  'batchStride',
  'headStride',
  'rowStride',
  'columnStride',
  'heads',
  'rows',
  'columns',
  'elementBytes',
] as const;

/** Those fields and `aligned`, padded to 16 bytes. */
const viewWords = 12;

const gridRoles: Roles = { entries: 'table', gridBatch: 'int', gridHeads: 'int', gridParts: 'int' };

/** A kernel's parameters with those that all kernels have, in the order of the uniform buffer and the bindings. */
export class Signature {
  readonly views: [string, Role][];
  readonly numbers: [string, Role][];
  readonly bound: [string, Role][];
  readonly writesTables: boolean;
  readonly words: number;

  constructor(roles: Roles) {
    const all = Object.entries({ ...roles, ...gridRoles });
    this.numbers = all.filter(([, role]) => role === 'int' || role === 'float');
    this.views = all.filter((parameter) => !this.numbers.includes(parameter));
    this.bound = all.filter(([, role]) => role === 'input' || role === 'output');
    this.writesTables = all.some(([, role]) => role === 'outputTable');
    this.words = this.views.length * viewWords + 4 * Math.ceil(this.numbers.length / 4);
  }

  write(values: Arguments, ints: Int32Array): void {
    this.views.forEach(([name], index) => {
      const view = values[name] as View | undefined;
      if (view) ints.set([...viewFields.map((field) => view[field]), Number(isAligned(view))], index * viewWords);
    });
    const floats = new Float32Array(ints.buffer, ints.byteOffset);
    this.numbers.forEach(([name, role], index) => {
      (role === 'int' ? ints : floats)[this.views.length * viewWords + index] = Number(values[name] ?? 0);
    });
  }
}

/** Whether rows consist of whole vectors of four. */
function isAligned({ start, batchStride, headStride, rowStride, columnStride, columns }: View): boolean {
  return columnStride === 1 && (start | batchStride | headStride | rowStride | columns) % 4 === 0;
}
