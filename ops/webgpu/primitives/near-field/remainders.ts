// What is left of each group once a block has listed some of its keys.
//
// The mean values of those remainders would take blocks × groups rows. But a group with the mean value m, which loses
// the keys j and has `left` others, has the value sum  left · m + Σ (m − vⱼ).  So the group keeps m, with the weight of
// `left` keys, and each lost key adds m − vⱼ to the numerator, with the weight of one key at the group's centre.
import { elementwise } from '../../engine/kernel.js';
import type { Recorder } from '../../engine/recorder.js';
import { ceilDiv, type View } from '../../engine/view.js';
import { quarters } from '../../wgsl/logits.js';
import type { Source } from '../attention/attend.js';
import { centresOf } from '../clusters.js';
import { pointRoles, points } from '../points.js';
import { emptyLists, isChosen, listKernel } from './lists.js';
import { type Groups, nearArguments, type NearField, nearKeys, nearRoles } from './near-keys.js';
import { blockSource } from './sources.js';

const weighRemainders = elementwise(
  'weigh remainders',
  { ...nearRoles, chosen: 'table', labels: 'table', sizes: 'input', logWeights: 'output' },
  /* wgsl */ `
    let near = nearKeys(at, row);
    var left = select(i32(sizes(0, column)), 0, isChosen(row, column));
    for (var key = nextNear(near, 0); key < near.live && left > 0; key = nextNear(near, key + 1)) {
      left -= i32(labels(0, key) == column);
    }
    set_logWeights(row, column, select(NEVER, 0.25 * log(f32(max(left, 1))), left > 0));`,
  /* wgsl */ `${quarters}${nearKeys}${isChosen}
    // The first near key from this one on.
    fn nextNear(near: NearKeys, key: i32) -> i32 {
      let start = select(near.denseFirst, min(near.window.x, near.denseFirst), key < near.window.y);
      return select(max(key, start), key, key < near.sinkEnd);
    }`,
);

/** The near keys whose groups have a remainder. */
const listLost = listKernel(
  'list lost keys',
  { labels: 'table', logWeights: 'input' },
  /* wgsl */ `${quarters}
    fn wordOf(near: NearKeys, block: i32, word: i32) -> u32 {
      var lost = 0u;
      for (var bits = nearBits(near, word) & bitsBelow(near.live, word); bits != 0; bits &= bits - 1) {
        let bit = firstTrailingBit(bits);
        lost |= u32(logWeights(block, labels(0, 32 * word + i32(bit))) > FLOOR) << bit;
      }
      return lost;
    }`,
);

const subtractValues = elementwise(
  'subtract values from their means',
  { ...pointRoles, labels: 'table', means: 'input', gaps: 'output' },
  'set_gaps(row, column, means(labels(0, row), column) - rows(positionOf(row), column));',
  points,
);

/** `chosen` has the groups that each block opens, and `values` is V. */
export function remainders(gpu: Recorder, near: NearField, groups: Groups, values: View, chosen?: View): Source[] {
  const { k, v, sizes, labels } = groups;
  const { heads, rows } = near.queries.rows;
  const rules = nearArguments(near);
  const logWeights = gpu.zeros(heads, ceilDiv(rows, near.block), k.rows);
  gpu.forEach(weighRemainders, logWeights, { ...rules, chosen, labels, sizes, logWeights });
  const landmarks = blockSource(near, { k, v, count: k.rows, logWeights });
  if (!(near.window || near.sink || near.dense)) return [landmarks];

  const lost = emptyLists(gpu, near);
  gpu.dispatch(listLost, heads, logWeights.rows, { ...rules, ...lost, labels, logWeights });
  const gaps = gpu.zeros(values.heads, values.rows, values.columns);
  gpu.forEach(subtractValues, gaps, { ...near.keys, rows: values, labels, means: v, gaps });
  const centres = centresOf(gpu, { centres: k, labels });
  return [landmarks, blockSource(near, { k: centres, v: gaps, ...lost, correctsOnly: true })];
}
