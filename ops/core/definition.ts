import type { ElementType } from '../../builder/onnx/element-type.js';
import type { Tensor } from '../../builder/onnx/tensor.js';
import type { Value } from '../../builder/value.js';
import {
  type AttributeSpecs,
  choice,
  float,
  fromSite,
  int,
  resolveAttributes,
  type Settings,
  text,
  type ValuesOf,
} from './attributes.js';
import type { Workload } from './workload.js';

export const domain = 'ai.attnpack';
export const domainVersion = 1;

/** An operator's inputs by name. `offset` is the position of the first query among the keys. */
export interface Inputs<T> {
  Q: T;
  K: T;
  V: T;
  bias?: T;
  mask?: T;
  offset?: T;
  [other: string]: T | undefined;
}

/** The attention output, then any others in the node's order, such as the next state. */
export interface Outputs<T> {
  O: T;
  [other: string]: T;
}

export const outputsOf = <T extends Tensor | Value>(result: T | Outputs<T>): Outputs<T> =>
  'O' in result ? result : ({ O: result } as Outputs<T>);

/** What an operator needs to know of an attention site to say whether it can stand there. */
export interface SiteTraits {
  causal: boolean;
  /** How far before and after its own position a query may look, where that is limited by more than causality. */
  window?: { left?: number; right?: number };
  /** Whether a mask or bias is known to be, or to act as, key padding. */
  padding: boolean;
  /** A mask or bias tensor that is passed on, and along which axes besides batch and keys it may vary. */
  mask?: TensorTraits;
  bias?: TensorTraits;
}

export interface TensorTraits {
  perHead: boolean;
  perQuery: boolean;
}

/** Some unpadded tokens that a site saw, drawn evenly from all samples: float32 `[heads, tokens, channels]`. */
export interface TokenSample {
  Q: Tensor;
  K: Tensor;
}

export interface StateTensor {
  input: string;
  output: string;
  type: ElementType;
}

/** `past_NAME` and `present_NAME` for each name. They are float32, but for those in `integers`. */
export const stateTensors = (names: string[], integers: string[] = []): StateTensor[] =>
  names.map((name) => ({
    input: `past_${name}`,
    output: `present_${name}`,
    type: integers.includes(name) ? 'int64' : 'float32',
  }));

/** Everything about an operator but its kernels. Help texts, option checks, docs and tests are driven by it. */
export interface Operator<Specs extends AttributeSpecs = AttributeSpecs> {
  name: string;
  summary: string;
  paper: string;
  causal: 'always' | 'optional' | 'never';
  /** How the time grows with the n tokens of a head. */
  cost: string;
  /** If a model has to be trained with it, why. `rewrite` then refuses it unless that is allowed. */
  needsTraining?: string;
  /** If it needs no training but only suits some pretrained models, which. */
  suits?: string;
  /** With its default attributes. */
  exact: boolean;
  /** In the node's order. */
  inputs: readonly string[];
  attributes: Specs;
}

/**
 * The rest of a definition, which is left out of the published types.
 * @internal
 */
export interface Operator<Specs extends AttributeSpecs = AttributeSpecs> {
  /** For an exact operator, whether these attributes give that up. */
  approximates?(attributes: ValuesOf<Specs>): boolean;
  /**
   * Why the operator cannot stand at this site, if it cannot. The rewriter itself refuses what does not fit `causal`,
   * and what there is no input or attribute for, such as a window. `channels` is the width of K, if that is fixed.
   */
  refuse?(site: SiteTraits, attributes: ValuesOf<Specs>, channels?: number): string | undefined;
  /** What a user who rewrites a pretrained model with these attributes must be told. */
  warn?(attributes: ValuesOf<Specs>): string | undefined;
  /** Whether these attributes, at every site, are known to ruin pretrained models. `rewrite` then points to `tune`. */
  ruinsPretrained?(attributes: ValuesOf<Specs>): boolean;
  /** For an operator with inputs that are fitted to the model. */
  fitted?: {
    /** Each is float32, with key heads as its first axis. The operator cannot do without the first. */
    inputs: readonly string[];
    /** Deterministic. */
    fit(sample: TokenSample, attributes: ValuesOf<Specs>): Record<string, Tensor>;
  };
  /** For an operator that carries state from call to call. A node has all of these inputs and outputs, or none. */
  state?: {
    /** In the order of the node's outputs after the first. Each has the type of its input, and from a kernel its shape. */
    tensors: readonly StateTensor[];
    /** These stand in for the operator's own `reference` and `body` in a call with state. */
    reference(inputs: Inputs<Tensor>, attributes: ValuesOf<Specs>): Outputs<Tensor>;
    body(inputs: Inputs<Value>, attributes: ValuesOf<Specs>): Outputs<Value>;
  };
  /** What is wrong with a call's inputs, if anything, beyond what all operators check. */
  check?(inputs: Inputs<Value>, attributes: ValuesOf<Specs>): string | undefined;
  /** For a drop-in operator, which so joins the search of `tune`. */
  tuning?: {
    /** A few settings that are worth trying at a site of this size. */
    candidates(site: Workload): Settings[];
    /** Whether its error is proven to be tiny. Otherwise a measured error of 0 means that it was not at work. */
    bounded?: boolean;
    /** Multiply-adds for one batch entry, by which targets that cannot be timed are ranked. */
    work(site: Workload, attributes: ValuesOf<Specs>): number;
  };
  /** Plain float64 arithmetic, for tests. Tensors are `[batch, heads, tokens, channels]`. */
  reference(inputs: Inputs<Tensor>, attributes: ValuesOf<Specs>): Tensor | Outputs<Tensor>;
  /**
   * The same in nodes, with floats as float32. An operator that has kernels uses standard nodes only. Any other may
   * call those that have, but not inside a branch, where a browser could not reach the kernel.
   */
  body(inputs: Inputs<Value>, attributes: ValuesOf<Specs>): Value | Outputs<Value>;
}

/** Whether the operator, so set, computes attention itself on every backend. */
export function isExact(operator: Operator, settings: Settings = {}): boolean {
  return operator.exact && !operator.approximates?.(resolveAttributes(operator.name, operator.attributes, settings));
}

export const sharedInputs = ['Q', 'K', 'V', 'bias', 'mask'];

export const sharedAttributes = fromSite({
  scale: float(0, 'finite', Number.isFinite, 'Factor on the products; 0 means 1/√channels'),
  softcap: float(0, '0 or more', (cap) => cap >= 0 && cap < Infinity, 'Bound on the logits; 0 means none'),
  mask_value: float(-Infinity, 'below infinity', (value) => value < Infinity, 'What marks a key that is not allowed'),
  mask_mode: choice(
    ['add', 'replace', 'override'],
    'Whether `mask_value` joins the score, replaces it, or replaces the bias too',
  ),
  empty_rows: choice(['zero', 'nan'], 'Output of a row whose logits are all −∞'),
  packed: text(
    '',
    'letters of qkvo',
    (letters) => /^[qkvo]*$/.test(letters),
    'Which of Q, K, V and the output are `[batch, tokens, heads, channels]`',
  ),
});

/** With `p` the position of a query among the keys, and `j` that of a key. */
export const bandAttributes = fromSite({
  causal: int(0, [0, 1], 'If 1, only keys with `j ≤ p` are allowed'),
  left_window: int(-1, [-1], 'If not negative, only keys with `j ≥ p − left_window`'),
  right_window: int(-1, [-1], 'If not negative, only keys with `j ≤ p + right_window`'),
});

/** For an operator that takes no bias, and as `mask` only key padding. */
export const layoutAttributes = { packed: sharedAttributes.packed };
export const scaleAttributes = { scale: sharedAttributes.scale, ...layoutAttributes };

/** For the operators that approximate attention over all keys but padding. */
export const paddingAttributes = {
  min_tokens: int(0, [0], 'Up to this many keys, and always up to the budget, attention is exact'),
  ...fromSite({ self_attention: int(1, [0, 1], 'Whether the queries are the same tokens as the keys') }),
};

export type SharedValues = ValuesOf<typeof sharedAttributes> & Partial<ValuesOf<typeof bandAttributes>>;
export type PaddingValues = SharedValues & ValuesOf<typeof paddingAttributes>;

/** A key whose bias and mask value come to this or less is padding. */
export const paddingPenalty = -1000;

/** The refusal of an operator that can honour key padding, but no other mask or bias. */
export function refuseOtherMasks({ mask, bias }: SiteTraits): string | undefined {
  for (const [name, tensor] of Object.entries({ mask, bias })) {
    if (tensor?.perQuery) return `its ${name} differs between queries, and only key padding can be honoured`;
    if (tensor?.perHead) return `its ${name} differs between heads, and only key padding can be honoured`;
  }
  return undefined;
}
