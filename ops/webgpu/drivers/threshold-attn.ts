import type { Values } from '../../inner/threshold-attn/attributes.js';
import type { View } from '../engine/view.js';
import { attendEntmax, attendRelu, type PairTest } from '../primitives/thresholds.js';
import { describe, fits, type Operands, reject, viewAs } from '../tensors.js';
import type { Call } from './driver.js';
import { requirePadding } from './key-padding.js';

export function ThresholdAttn({ gpu, attention, operands, addOutput }: Call, values: Values): void {
  requirePadding(operands);
  const test = testOf(operands, values);
  if (values.weights === 'entmax') return attendEntmax(gpu, attention, test, values.alpha);
  if (!attention.v.columns) reject('the channel count of V', '1 or more', 0);
  const shape = [operands.batch, attention.q.heads, attention.q.rows, 1];
  attendRelu(gpu, attention, test, viewAs(addOutput('float32', shape), shape));
}

function testOf(operands: Operands, { window, globals }: Values): PairTest | undefined {
  if (!operands.has('query_tags') && !operands.has('key_tags')) return undefined;
  const width = operands.get('query_tags', ['float32'])?.dims[3] ?? 0;
  if (width < 2) operands.rejectShape('query_tags', '[batch, heads, queries, 2 or more]');
  const tagsOf = (name: string, { heads, rows }: View): View => {
    const [tags, extent] = [operands.get(name, ['float32']), [heads, rows, width]];
    if (!tags || !fits(tags.dims[0], operands.batch) || `${tags.dims.slice(1)}` !== `${extent}`) {
      operands.rejectShape(name, describe([operands.batch, ...extent]));
    }
    return viewAs(tags, tags.dims);
  };
  return {
    queryTags: tagsOf('query_tags', operands.q),
    keyTags: tagsOf('key_tags', operands.k),
    reach: window / 2,
    globals,
  };
}
