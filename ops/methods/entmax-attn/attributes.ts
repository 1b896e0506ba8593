import { choice, float, int, type ValuesOf } from '../../core/attributes.js';
import { paddingAttributes } from '../../core/definition.js';
import { entmaxAttributes } from '../../inner/threshold-attn/attributes.js';

export const attributes = {
  ...entmaxAttributes,
  predictor: choice(['none', 'distance', 'quantize', 'cluster'], 'What chooses the pairs that are scored'),
  radius: float(2, 'above 0', (t) => t > 0, 'For `distance`: pairs closer than this are kept, t'),
  bins: int(4, [1, 64], 'For `quantize`: the bins on each coordinate, β'),
  nearest: int(2, [1], 'For `cluster`: the centroids that each token joins, k'),
  self_attention: paddingAttributes.self_attention,
};

export type Values = ValuesOf<typeof attributes>;
