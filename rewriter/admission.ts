// What an operator's definition says it can take, against what a site has.
import type { Value } from '../builder/value.js';
import type { Settings } from '../ops/core/attributes.js';
import { type Inputs, type Operator, paddingPenalty } from '../ops/core/definition.js';
import type { Site } from './site.js';

export type Place = Pick<Site, 'attributes' | 'hasSinks' | 'sizes' | 'traits'>;

/** Why the operator, with these attributes, cannot stand at the site, if it cannot. */
export function misfit({ traits, attributes, sizes }: Place, operator: Operator, values: Settings): string | undefined {
  const takes = (input: string): boolean => operator.inputs.includes(input);
  const lacks = (attribute: string): boolean => !(attribute in operator.attributes);
  if (operator.causal === (traits.causal ? 'never' : 'always')) {
    return traits.causal
      ? 'the site is causal, and it has no causal form'
      : 'the site is not causal, and it has only a causal form';
  }
  if (traits.window && lacks('left_window')) return 'the site has a window, which it cannot honour';
  if (attributes.softcap && lacks('softcap')) return 'the site has a soft cap, which it cannot honour';
  const refusal = operator.refuse?.(traits, values, typeof sizes.channels === 'number' ? sizes.channels : undefined);
  if (refusal) return refusal;
  if ((traits.mask || traits.bias) && !takes('mask') && !takes('bias')) return 'it takes no mask or bias';
  if (traits.bias && !takes('bias') && !traits.padding) return 'it takes no bias but key padding';
  if (Number(attributes.mask_value) > paddingPenalty && lacks('mask_value')) {
    return "the site's mask only lowers the logits, which it cannot honour";
  }
  return undefined;
}

/** For a site that matches. An operator without `offset` takes the queries for the last positions. */
export function adapted({ bias, mask, offset, ...others }: Inputs<Value>, { inputs }: Operator): Inputs<Value> {
  const kept = inputs.includes('bias') ? undefined : bias?.greater(paddingPenalty);
  return {
    ...others,
    bias: kept ? undefined : bias,
    mask: kept && mask ? kept.and(mask) : (kept ?? mask),
    offset: inputs.includes('offset') ? offset : undefined,
  };
}
