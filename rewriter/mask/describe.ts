// What a masking means for the operators' attributes, and for choosing among them.
import { add, equal, subtract, type Sym } from '../../builder/shapes/symbolic.js';
import { paddingPenalty, type SiteTraits, type TensorTraits } from '../../ops/core/definition.js';
import { hasRole, type Role } from '../layout/axes.js';
import type { Band, Masking } from './structure.js';
import { constantOf, partsOf, type Term } from './term.js';

/** A band as a reach to either side of the position `i + offset`. */
export interface Reach {
  offset: Sym;
  left?: number;
  right?: number;
}

/** `cached` is the number of keys less the number of queries. */
export function reachOf({ after, upTo }: Band, cached: Sym): Reach {
  const [first, edge] = [after === undefined ? undefined : add(after, 1), upTo ?? after!];
  const holds = (offset: Sym): boolean =>
    [subtract(upTo ?? offset, offset), subtract(offset, first ?? offset)].every(
      (gap) => typeof gap === 'number' && gap >= 0,
    );
  const usual = [cached, 0].filter((offset) => typeof subtract(edge, offset) === 'number' && holds(offset));
  const offset = usual.find((candidate) => equal(upTo, candidate)) ?? usual[0] ?? upTo ?? first!;
  return {
    offset,
    left: first === undefined ? undefined : (subtract(offset, first) as number),
    right: upTo === undefined ? undefined : (subtract(upTo, offset) as number),
  };
}

function variation(terms: readonly Term[]): TensorTraits | undefined {
  const varies = (role: Role): boolean =>
    terms.flatMap(partsOf).some((part) => part.kind === 'load' && hasRole(part.axes, role));
  return terms.length ? { perHead: varies('h'), perQuery: varies('i') } : undefined;
}

/** A key vector that is scaled or filled by a huge negative number. */
function actsAsPadding(bias: Term): boolean {
  const { perHead, perQuery } = variation([bias])!;
  return !perHead && !perQuery && partsOf(bias).some((part) => Math.abs(constantOf(part) ?? 0) >= -paddingPenalty);
}

export function traitsOf(masking: Masking, reach: Reach | undefined): SiteTraits {
  const [mask, bias] = [variation(masking.mask ? [masking.mask] : []), variation(masking.bias)];
  const causal = reach?.right === 0;
  const window = { left: reach?.left, right: causal ? undefined : reach?.right };
  return {
    causal,
    window: window.left === undefined && window.right === undefined ? undefined : window,
    padding:
      (!!mask && !mask.perHead && !mask.perQuery && masking.value <= paddingPenalty) ||
      masking.bias.some(actsAsPadding),
    mask,
    bias,
  };
}
