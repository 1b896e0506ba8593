// CSLA: block-sparse attention under a mask that is worked out here, once for each scale.
import type { Tensor } from '../../../builder/onnx/tensor.js';
import type { Value } from '../../../builder/value.js';
import { callOperator } from '../../core/call.js';
import type { Inputs } from '../../core/definition.js';
import { masking } from '../../shared/body/kernel-settings.js';
import { countTrue } from '../../shared/body/padding.js';
import { BlockSparseAttn } from '../block-sparse-attn/index.js';
import type { Values } from './attributes.js';
import { roundToEven, type SparseScale, sparseScales, tableAt } from './schedule.js';

export const tileDims = ({ tokens, end }: SparseScale, block: number): number[] =>
  [tokens, end].map((size) => Math.ceil(size / block));

/** The tiles that hold a sink, or a key in some query's window: boolean `[1, 1, query blocks, key blocks]`. */
export function activeTiles(scale: SparseScale, { windows, block }: Values): Tensor {
  const [rows, columns] = tileDims(scale, block);
  const data = Array<number>(rows * columns).fill(0);
  const radii = windows.split(',').map((width) => Number(width) >> 1);
  /** The first coordinate of a window and the one after its last. */
  const around = (centre: number, radius: number, side: number): number[] => {
    const nearest = Math.min(roundToEven(centre), side - 1);
    return [Math.max(nearest - radius, 0), Math.min(nearest + radius + 1, side)];
  };

  for (let query = 0; query < scale.tokens; query++) {
    const row = Math.floor(query / block) * columns;
    const mark = (from: number, to: number) =>
      data.fill(1, row + Math.floor(from / block), row + Math.ceil(to / block));
    mark(0, scale.sinkKeys);
    scale.seen.slice(-radii.length).forEach(({ height, width, start }, at, windowed) => {
      const radius = radii.at(at - windowed.length)!;
      const [top, bottom] = around((Math.floor(query / scale.width) * height) / scale.height, radius, height);
      const [left, right] = around(((query % scale.width) * width) / scale.width, radius, width);
      for (let y = top; y < bottom; y++) mark(start + y * width + left, start + y * width + right);
    });
  }
  return { type: 'bool', dims: [1, 1, rows, columns], data };
}

export function attendLocally(inputs: Inputs<Value>, values: Values): Value {
  const { bias, mask } = inputs;
  const everything: Tensor = { type: 'bool', dims: [1, 1, 1, 1], data: [1] };
  const tiles = tableAt(inputs, sparseScales(values), (scale) => activeTiles(scale, values), everything);
  // BlockSparseAttn counts blocks without padding, which would shift the grids. Such an entry keeps every tile.
  const block_mask = [bias?.equal(0), mask]
    .filter((isPlain) => isPlain !== undefined)
    .reduce((kept, isPlain) => kept.or(countTrue(isPlain.not().expand([1, 1, 1, 1]), 1, 2, 3).greater(0)), tiles);
  const settings = { ...masking(values), block: values.block, keep: 0, tail: 'drop', self_attention: 0 };
  return callOperator(BlockSparseAttn, { ...inputs, block_mask }, settings);
}
