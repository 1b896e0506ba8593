import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { attendToLandmarks } from '../../shared/body/attention.js';
import { means, nearest } from '../../shared/body/clustering.js';
import { attendNearGroups } from '../../shared/body/near-field.js';
import { approximateLive, keyPadding } from '../../shared/body/padding.js';
import { transposed } from '../../shared/body/rows.js';
import { hasNearField } from '../../shared/near-field.js';
import { budget, mustWalk, type Values } from './attributes.js';
import { type Coder, Walk } from './causal-body.js';

/** Reshaping to the sizes that are due makes a misshapen codebook an error, where it might else broadcast. */
function coderOf({ K, codebook, metric }: Inputs<Value>, { codes }: Values): Coder {
  const codewords = codebook!.unsqueeze(0).reshape([1, K.dim(1), codes, K.dim(3)]);
  return { codewords, assign: (keys) => nearest(keys, codewords, metric?.unsqueeze(0)) };
}

function walkUnmasked(inputs: Inputs<Value>, values: Values): Walk {
  const { Q, K, V, mask } = inputs;
  const given = mask ?? Q.builder.scalar(1, 'bool');
  const row = [Q, K, V].reduce((x, like) => x.expand([like.dim(0), 1, 1, like.dim(2)]), given);
  const live = transposed(keyPadding(row, K));
  return new Walk(inputs, values, coderOf(inputs, values), live);
}

export function body(inputs: Inputs<Value>, values: Values): Value {
  if (mustWalk(inputs)) return walkUnmasked(inputs, values).output();
  // Only a near field asks which queries are live.
  const padding = hasNearField(values) ? values : { ...values, self_attention: 0 };
  return approximateLive(inputs, padding, budget(values), ({ keys: live, queries }) => {
    const coder = coderOf(inputs, values);
    if (values.causal) return new Walk(inputs, values, coder, live).output();
    const [K, V] = [inputs.K, inputs.V].map((x) => live.where(x, 0));
    const membership = coder.assign(K).mul(transposed(live).cast('float32'));
    const keys = values.quantize ? coder.codewords : means(membership, K);
    if (hasNearField(values)) {
      const tokens = { Q: inputs.Q, K, V, live: { keys: live, queries } };
      return attendNearGroups(tokens, { centres: keys, membership }, values);
    }
    return attendToLandmarks(inputs.Q, { keys, values: means(membership, V), sizes: membership.sum(3) }, values);
  });
}

export function bodyWithState(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const walk = walkUnmasked(inputs, values);
  return { O: walk.output(), ...walk.nextState() };
}
