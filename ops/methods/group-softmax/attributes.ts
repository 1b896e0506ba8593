import { choice, float, int, type ValuesOf } from '../../core/attributes.js';
import { paddingAttributes, sharedAttributes } from '../../core/definition.js';
import { nearFieldAttributes } from '../../shared/near-field.js';

export const attributes = {
  groups: int(64, [1, 4096], 'Clusters of keys; with `epsilon`, the number to start from'),
  iterations: int(3, [1, 100], 'Rounds of k-means'),
  metric: choice(['queries', 'euclidean'], "Distance between keys: the error in the logits, or the paper's"),
  epsilon: float(
    0,
    '0 or above 1',
    (factor) => factor === 0 || (factor > 1 && factor < Infinity),
    'If set, the data decides the group count, and weights stay within this factor',
  ),
  ...nearFieldAttributes,
  ...paddingAttributes,
  ...sharedAttributes,
};

export type Values = ValuesOf<typeof attributes>;
