// Inputs for a model that comes without samples. Names and shapes are read by the habits of transformer exports.
import { isFloat } from '../../builder/onnx/element-type.js';
import { product } from '../../builder/onnx/tensor.js';
import { InputError } from '../../common/errors.js';
import { budget } from '../../common/limits.js';
import { describeShape } from '../../formats/arrays.js';
import { toFeed } from './convert.js';
import type { InputSpec, Sample } from './sample.js';

/** The sizes to give dynamic axes: entries, new tokens, and tokens in the cache. */
export interface Extent {
  batch: number;
  length: number;
  past: number;
  /** An image's height and width. */
  side?: number;
  open?: AxisSizes;
}

/** Sizes for `openAxes`, by their `axisKey`. */
export type AxisSizes = ReadonlyMap<string, number | undefined>;

const isCache = ({ name, type, dims = [] }: InputSpec): boolean =>
  /past|cache/i.test(name) && isFloat(type) && dims.length > 2;
const isMask = ({ name }: InputSpec): boolean => /mask|pad/i.test(name);
const isEncoders = ({ name }: InputSpec): boolean => /encoder|cross|memory|source|src/i.test(name);

export const takesCache = (inputs: readonly InputSpec[]): boolean => inputs.some(isCache);

/** Whether the model takes rows of plain numbers, as a speech encoder does. */
export const takesSignal = (inputs: readonly InputSpec[]): boolean =>
  inputs.some(
    (input) => isFloat(input.type) && input.dims?.length === 2 && !isMask(input) && typeof input.dims[1] !== 'number',
  );

const timeNames = /past|total|seq|token|len|time|frame/i;

const isImageAxis = ({ name, dims = [] }: InputSpec, axis: number): boolean =>
  dims.length === 4 && /pixel|image|height|width/i.test(`${name} ${dims[axis]}`);

/** The dynamic axes that count neither batch entries nor tokens, so far as their names tell. */
export function openAxes(input: InputSpec): number[] {
  const { dims = [] } = input;
  if (!isFloat(input.type) || isMask(input)) return [];
  const says = (axis: number, pattern: RegExp): boolean => pattern.test(String(dims[axis] ?? ''));
  const dynamic = [...dims.keys()].filter((axis) => {
    const isBatch = says(axis, /batch/i) ? !says(axis, /head/i) : axis === 0;
    return typeof dims[axis] !== 'number' && !isBatch;
  });
  const timed = dynamic.filter((axis) => says(axis, timeNames));
  if (!isCache(input)) return dynamic.filter((axis) => !timed.includes(axis) && !isImageAxis(input, axis));

  // A cache has one axis of tokens, which is mostly the last but one.
  const suspects = timed.length ? timed : dynamic.filter((axis) => !says(axis, /head|channel|feature|hidden/i));
  const tokens = suspects.includes(dims.length - 2) ? dims.length - 2 : suspects[0];
  return dynamic.filter((axis) => axis !== tokens);
}

/** The same for the axes of all layers, which often differ only by a number in their names. */
export const axisKey = ({ dims }: InputSpec, axis: number): string =>
  `${axis} ${String(dims![axis] ?? '').replace(/\d/g, '')}`;

/** The same inputs and extent always give the same sample. Sizes that the model fixes win over the extent. */
export function generateSample(inputs: readonly InputSpec[], wanted: Extent): Sample {
  const extent = withFixedSizes(inputs, wanted);
  const sizes = new Map<string, number>();
  const [random, spend] = [seeded(extent.length), budget('sampleElements', 'a sample made up for these inputs')];
  // An axis that several inputs share is best understood from the data, and least from a mask.
  const rank = (input: InputSpec): number => (isMask(input) ? 2 : Number(isCache(input)));
  const feeds = inputs
    .toSorted((a, b) => rank(a) - rank(b))
    .map((input) => {
      if (!input.dims || input.type === 'string') {
        throw new InputError(`cannot make up input "${input.name}", which is text or has no shape; pass --data`);
      }
      const dims = input.dims.map((size, axis) => {
        if (typeof size === 'number') return size;
        if (!size || !/\w/.test(size)) return sizeOf(input, axis, extent);
        if (!sizes.has(size)) sizes.set(size, sizeOf(input, axis, extent));
        return sizes.get(size)!;
      });
      spend(dims.reduce((count, size) => count * Math.max(size, 1), 1));
      const element = elementsOf(input, dims, extent, random);
      const data = new Float64Array(product(dims)).map((_, index) => element(index));
      return [input.name, toFeed({ dims, data }, input)] as const;
    });
  const shape = feeds.length ? `${feeds[0][0]} ${describeShape(feeds[0][1].dims)}` : 'nothing';
  const cache = takesCache(inputs) ? ` after ${extent.past} cached tokens` : '';
  return { name: `generated ${shape}${cache}`, feeds: Object.fromEntries(feeds) };
}

function withFixedSizes(inputs: readonly InputSpec[], wanted: Extent): Extent {
  const fixed = (size: unknown, otherwise: number): number => (typeof size === 'number' ? size : otherwise);
  const main = inputs.find((input) => !isCache(input) && !isMask(input) && (input.dims?.length ?? 0) > 1);
  const cache = inputs.find((input) => isCache(input) && !isEncoders(input));
  const isPastFixed = cache?.dims!.slice(1).every((size) => typeof size === 'number');
  return {
    ...wanted,
    batch: fixed(main?.dims![0], wanted.batch),
    length: isFloat(main?.type) && main?.dims!.length !== 3 ? wanted.length : fixed(main?.dims![1], wanted.length),
    past: !cache ? 0 : isPastFixed ? (cache.dims!.at(-2) as number) : wanted.past,
  };
}

function sizeOf(input: InputSpec, axis: number, { batch, length, past, side, open }: Extent): number {
  const dims = input.dims!;
  const symbol = String(dims[axis] ?? '');
  if (openAxes(input).includes(axis)) {
    // A cache's other axes must not follow its length, which may be 0.
    const size = open?.get(axisKey(input, axis)) ?? (isCache(input) ? 1 : undefined);
    if (size) return /batch/i.test(symbol) ? batch * size : size;
  }
  if (/batch/i.test(symbol)) return batch;
  if (/total|\+/i.test(symbol)) return past + length;
  if (/past/i.test(symbol) && !isEncoders(input)) return past;
  if (axis === 0 && !/seq|token|len|time|frame/i.test(symbol)) return batch;
  if (isCache(input)) return isEncoders(input) ? length : past;
  if (isMask(input)) {
    if (axis === dims.length - 1) return isEncoders(input) ? length : past + length;
    return axis === dims.length - 2 ? length : 1;
  }
  const imageSide = side ?? 32 * Math.ceil(Math.sqrt(length) / 8);
  // An image: three colours, and sides that strides of up to 32 divide. Its tokens grow as the side's square.
  if (dims.length === 4 && /pixel|image|height|width|channel/i.test(`${input.name} ${symbol}`)) {
    return axis === 1 ? 3 : imageSide;
  }
  return axis > 1 && isGrid(input) ? imageSide : length;
}

/** Like `[b, 16, h, w]`. With `length` on both sides, its attention would take gigabytes. */
function isGrid({ type, dims = [] }: InputSpec): boolean {
  const sides = dims.slice(2);
  const isOpen = sides.every((size) => typeof size !== 'number' && !timeNames.test(size ?? ''));
  return isFloat(type) && dims.length === 4 && isOpen && (sides[0] !== sides[1] || dims[1] === 3);
}

function elementsOf(
  input: InputSpec,
  dims: readonly number[],
  { length, past }: Extent,
  random: () => number,
): (index: number) => number {
  const { name, type } = input;
  const columns = dims.at(-1) ?? 1;
  if (isMask(input) && dims.length > 1) {
    // Every second entry ends in padding, but a step of decoding never does.
    const padding = Math.floor(Math.min(length, columns) / 4);
    const perEntry = product(dims.slice(1));
    const isPadding = (index: number): boolean =>
      Math.floor(index / perEntry) % 2 === 1 && index % columns >= columns - padding;
    if (isFloat(type) && dims.length > 2) return (index) => (isPadding(index) ? -10000 : 0);
    return (index) => Number(isPadding(index) === /pad/i.test(name));
  }
  if (type === 'bool') return () => Number(past > 0 || length % 2 === 1); // A switch, such as use_cache_branch.
  // A knob, such as a voice's speed, which a random number near or below 0 would break.
  if (isFloat(type) && dims.length < 2 && /scale|speed|temperature/i.test(name)) return () => 1;
  if (isFloat(type)) return () => Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random());
  if (/seqlens_k/i.test(name)) return () => past + length - 1;
  if (/past.*len/i.test(name)) return () => past;
  if (/len(gth)?s?($|_)|seqlen/i.test(name)) return () => past + length;
  if (/position/i.test(name)) return (index) => past + (index % columns);
  if (/type|segment/i.test(name)) return () => 0;
  return () => 4 + Math.floor(random() * 12); // Past the usual special tokens, and within any vocabulary.
}

/** Lehmer's generator, whose values lie strictly between 0 and 1. */
function seeded(seed: number): () => number {
  const modulus = 2 ** 31 - 1;
  let state = 1 + ((seed * 2654435761) % (modulus - 1));
  return () => (state = (state * 48271) % modulus) / modulus;
}
