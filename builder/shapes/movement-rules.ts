// Operators that make or move elements without computing on them.
import { checkLimit, horizons } from '../../common/limits.js';
import { findAttribute, intsAttribute, numberAttribute } from '../onnx/attributes.js';
import { typeOfCode } from '../onnx/element-type.js';
import { decodeTensor } from '../onnx/tensor.js';
import {
  allStatic,
  axisOf,
  broadcast,
  elementAt,
  type Facts,
  forOps,
  normalAxis,
  type Rule,
  type RuleContext,
  tabulate,
} from './facts.js';
import { readSlice } from './slicing.js';
import { add, divideExactly, multiply, sign, subtract, type Sym, symbolsOf } from './symbolic.js';

/** The sizes that a shape tensor holds. Those that may be negative are not taken at face value. */
function sizesIn({ input, symbols }: RuleContext, index: number): Sym[] | undefined {
  const { dims, data } = input(index);
  const isSize = (size: Sym): boolean => !symbolsOf(size).some((name) => name.startsWith('?'));
  if (data) return data.map((size) => (isSize(size) ? size : symbols.derived('size', [size])));
  const rank = dims?.[0];
  return typeof rank === 'number' && rank <= horizons.foldedElements
    ? Array.from({ length: rank }, () => symbols.size())
    : undefined;
}

function reshape(context: RuleContext): Facts | undefined {
  const { dims, data } = context.input(0);
  const copiesZero = !numberAttribute(context.node, 'allowzero');
  const target = sizesIn(context, 1)?.map((size, axis) =>
    size === 0 && copiesZero ? (dims?.[axis] ?? context.symbols.size()) : size,
  );
  if (!target?.includes(-1)) return target && { dims: target, data };
  if (!dims) return { dims: target.map((size) => (size === -1 ? context.symbols.size() : size)) };

  const [total, known] = [multiply(...dims), multiply(...target.filter((size) => size !== -1))];
  const asDeclared = divideExactly(context.symbols.asDeclared(total), context.symbols.asDeclared(known));
  const rest =
    divideExactly(total, known) ??
    (typeof asDeclared === 'number' ? asDeclared : context.symbols.derived('quotient', [total, known]));
  return { dims: target.map((size) => (size === -1 ? rest : size)), data };
}

function concat({ node, input }: RuleContext, parts = node.input.map((_, index) => input(index))): Facts | undefined {
  const shapes = parts.map((part) => part.dims);
  if (!shapes.every((dims) => dims !== undefined)) return undefined;
  const axis = axisOf(node, shapes.at(-1)?.length ?? 0);
  if (axis === undefined) return undefined;
  // New tokens follow the cache, and their sizes are those that the rest of the graph computes with.
  const dims = shapes.at(-1)!.map((size, at) => {
    const sizes = shapes.map((shape) => shape[at] ?? 0);
    return at === axis ? add(...sizes) : (sizes.find((other) => typeof other === 'number') ?? size);
  });
  return tabulate(dims, (index) => {
    let position = index[axis];
    for (const part of parts) {
      const length = part.dims![axis] as number;
      if (position < length) return elementAt(part, index.with(axis, position));
      position -= length;
    }
    return undefined;
  });
}

function split({ node, input, ints, symbols }: RuleContext): Facts[] | undefined {
  const source = input(0);
  const axis = source.dims && axisOf(node, source.dims.length);
  if (!source.dims || axis === undefined) return undefined;
  const given = ints('split', 1);
  const share = given === undefined ? divideExactly(source.dims[axis], node.output.length) : undefined;
  const lengths = node.output.map((_, part) => given?.[part] ?? share ?? symbols.size());
  let end = 0;
  return lengths.map((length) => {
    const start = end;
    end += typeof length === 'number' ? length : NaN;
    return tabulate(source.dims!.with(axis, length), (index) =>
      Number.isNaN(start) ? undefined : elementAt(source, index.with(axis, index[axis] + start)),
    );
  });
}

function gather({ node, input }: RuleContext): Facts | undefined {
  const [source, indices] = [input(0), input(1)];
  if (!source.dims || !indices.dims) return undefined;
  const [axis, rank] = [axisOf(node, source.dims.length), indices.dims.length];
  if (axis === undefined) return undefined;
  return tabulate(source.dims.toSpliced(axis, 1, ...indices.dims), (index) => {
    const [picked, size] = [elementAt(indices, index.slice(axis, axis + rank)), source.dims![axis]];
    if (typeof picked !== 'number' || typeof size !== 'number') return undefined;
    return elementAt(source, index.toSpliced(axis, rank, normalAxis(picked, size)));
  });
}

function range({ input, symbols }: RuleContext): Facts {
  const [start, limit, step] = [0, 1, 2].map((index) => input(index).data?.[0]);
  if (start === undefined || limit === undefined || typeof step !== 'number' || !step)
    return { dims: [symbols.size()] };
  const span = subtract(limit, start);
  const length =
    typeof span === 'number'
      ? Math.max(0, Math.ceil(span / step))
      : (divideExactly(span, step) ?? symbols.derived('range', [span, step]));
  return tabulate([length], ([position]) => add(start, position * step));
}

/** The rank after a Squeeze (−1) or an Unsqueeze (1) whose axes show only at run time. */
function withUnknownAxes({ input, symbols }: RuleContext, direction: number): Facts | undefined {
  const { dims } = input(0);
  const count = input(1).data?.length;
  return dims && count
    ? { dims: Array.from({ length: dims.length + direction * count }, () => symbols.size()) }
    : undefined;
}

export const movementRules: Record<string, Rule> = {
  Reshape: reshape,
  Concat: concat,
  Split: split,
  Gather: gather,
  // After the result's scale and zero point, each part is followed by its own.
  'com.microsoft.QLinearConcat'(context) {
    const parts = context.node.input.flatMap((_, at) => (at % 3 === 2 ? [context.input(at)] : []));
    return { dims: concat(context, parts)?.dims, type: context.input(1).type };
  },
  'com.microsoft.GatherBlockQuantized'({ node, input }) {
    const table = input(0);
    const indices = input(1).dims;
    if (!table.dims?.length || !indices) return { type: input(2).type };
    // Bytes hold several elements of the last axis.
    const packing = table.type === 'uint8' ? 8 / (numberAttribute(node, 'bits') ?? 4) : 1;
    const unpacked = table.dims.with(-1, multiply(table.dims.at(-1)!, packing));
    const axis = numberAttribute(node, 'gather_axis') ?? 0;
    return { type: input(2).type, dims: unpacked.toSpliced(axis, 1, ...indices) };
  },
  Range: range,

  Shape({ node, input, symbols }) {
    const data = input(0).dims?.slice(numberAttribute(node, 'start'), numberAttribute(node, 'end'));
    return { type: 'int64', dims: [data?.length ?? symbols.size()], data };
  },
  Size({ input }) {
    const { dims } = input(0);
    return { type: 'int64', dims: [], data: dims && [multiply(...dims)] };
  },
  ConstantOfShape(context) {
    const stored = findAttribute(context.node, 'value')?.t;
    const value = stored ? decodeTensor(stored) : { type: 'float32' as const, data: [0] };
    return { ...tabulate(sizesIn(context, 0), () => value?.data[0]), type: value?.type };
  },
  Expand(context) {
    const source = context.input(0);
    return tabulate(broadcast([sizesIn(context, 1), source.dims]), (index) => elementAt(source, index));
  },
  Tile(context) {
    const repeats = sizesIn(context, 1);
    return {
      dims: context.input(0).dims?.map((size, axis) => multiply(size, repeats?.[axis] ?? context.symbols.size())),
    };
  },
  Flatten({ node, input }) {
    const { dims, data } = input(0);
    const axis = numberAttribute(node, 'axis') ?? 1;
    return dims && { dims: [multiply(...dims.slice(0, axis)), multiply(...dims.slice(axis))], data };
  },
  Unsqueeze(context) {
    const { input, ints } = context;
    const [{ dims, data }, axes] = [input(0), ints('axes', 1) ?? undefined];
    if (!dims || !allStatic(axes)) return withUnknownAxes(context, 1);
    checkLimit('rank', dims.length + axes.length, 'the result of an Unsqueeze');
    const positions = axes.map((axis) => normalAxis(axis, dims.length + axes.length)).sort((a, b) => a - b);
    return { dims: positions.reduce<readonly Sym[]>((sizes, at) => sizes.toSpliced(at, 0, 1), dims), data };
  },
  Squeeze(context) {
    const { input, ints } = context;
    const [{ dims, data }, axes] = [input(0), ints('axes', 1)];
    if (axes === undefined) return allStatic(dims) ? { dims: dims.filter((size) => size !== 1), data } : undefined;
    if (!dims || !axes || !allStatic(axes)) return withUnknownAxes(context, -1);
    return { dims: dims.filter((_, at) => !axes.some((axis) => normalAxis(axis, dims.length) === at)), data };
  },
  Transpose({ node, input, symbols }) {
    const source = input(0);
    const perm = intsAttribute(node, 'perm') ?? source.dims?.map((_, axis) => axis).reverse();
    if (!source.dims) return { dims: perm?.map(() => symbols.size()) };
    if (perm?.length !== source.dims.length) return undefined;
    return tabulate(
      perm.map((axis) => source.dims![axis] ?? 0),
      (index) =>
        elementAt(
          source,
          index.map((_, axis) => index[perm.indexOf(axis)]),
        ),
    );
  },
  Slice(context) {
    const slices = readSlice(context);
    if (!slices) return { dims: context.input(0).dims?.map(() => context.symbols.size()) };
    return tabulate(
      slices.map((slice) => slice.length),
      (index) => {
        const from = slices.map(({ start, step }, axis) =>
          start === undefined ? NaN : add(start, index[axis] * step),
        );
        return allStatic(from) ? elementAt(context.input(0), from) : undefined;
      },
    );
  },
  Pad({ node, input, ints, symbols }) {
    const [{ dims }, pads] = [input(0), node.input[3] ? undefined : ints('pads', 1)];
    const padded = dims?.map((size, axis) => {
      const [before, after] = [pads?.[axis], pads?.[axis + dims.length]];
      if (before === undefined || after === undefined) return symbols.size();
      const sum = add(size, before, after);
      return sign(sum) ? sum : symbols.derived('size', [sum]);
    });
    return { dims: padded };
  },
  GatherElements: ({ input }) => ({ dims: input(1).dims }),
  GatherND({ node, input }) {
    const [source, indices] = [input(0).dims, input(1).dims];
    const depth = indices?.at(-1);
    if (!source || typeof depth !== 'number') return undefined;
    return { dims: [...indices!.slice(0, -1), ...source.slice((numberAttribute(node, 'batch_dims') ?? 0) + depth)] };
  },
  OneHot({ node, input, symbols }) {
    const { dims } = input(0);
    const depth = input(1).data?.[0];
    const axis = normalAxis(numberAttribute(node, 'axis') ?? -1, (dims?.length ?? 0) + 1);
    return { type: input(2).type, dims: dims?.toSpliced(axis, 0, typeof depth === 'number' ? depth : symbols.size()) };
  },
  Compress({ node, input, symbols }) {
    if (!findAttribute(node, 'axis')) return { dims: [symbols.size()] };
    const { dims } = input(0);
    return { dims: dims?.map((size, axis) => (axis === axisOf(node, dims.length) ? symbols.size() : size)) };
  },
  Col2Im({ input, symbols }) {
    const image = input(1).data;
    return {
      dims: image && [input(0).dims?.[0] ?? symbols.size(), symbols.size(), ...image.map(() => symbols.size())],
    };
  },
  ...forOps('RandomNormal RandomUniform', ({ node }) => ({
    type: typeOfCode(numberAttribute(node, 'dtype')) ?? 'float32',
    dims: intsAttribute(node, 'shape'),
  })),
  NonZero: ({ input, symbols }) => ({ type: 'int64', dims: [input(0).dims?.length ?? symbols.size(), symbols.size()] }),
  EyeLike: ({ node, input }) => (findAttribute(node, 'dtype') ? undefined : { dims: input(0).dims }),
};
