import type { Builder } from '../builder/builder.js';
import type { ElementType } from '../builder/onnx/element-type.js';
import type { NodeProto } from '../builder/onnx/proto.js';
import type { Inference } from '../builder/shapes/inference.js';
import type { Sym } from '../builder/shapes/symbolic.js';
import type { Value } from '../builder/value.js';
import type { Settings } from '../ops/core/attributes.js';
import type { Inputs, SiteTraits } from '../ops/core/definition.js';

export interface Sizes<T> {
  heads: T;
  keyHeads: T;
  valueHeads: T;
  queries: T;
  keys: T;
  channels: T;
  valueChannels: T;
}

/** One attention, in the canonical form that every spelling is reduced to. @internal */
export interface Site {
  /** Of the graph that holds the site. */
  inference: Inference;
  /** The node that stands for the site in reports. */
  node: NodeProto;
  spelling: string;
  /** Whether it is a node of ours that only approximates attention. */
  approximate?: boolean;
  type: ElementType;
  sizes: Sizes<Sym>;
  traits: SiteTraits;
  /** Whether the keys continue those of an earlier run. */
  cache: boolean;
  /** Whether something else reads the attention weights, so that they are still computed in full. */
  keepsWeights: boolean;
  /** Whether each softmax has a further logit without a value. What `connect` gives to an operator leaves it out. */
  hasSinks?: boolean;
  /** The operators' attributes that state what the site computes. */
  attributes: Settings;
  /** The node whose result `connect` gives anew. */
  replaces: NodeProto;
  /** Adds the nodes that lead to an operator and from it. */
  connect(b: Builder, attend: (inputs: Inputs<Value>) => Value): void;
}

/** Something that looks like attention but is left as it is. */
export interface Skipped {
  node: string;
  reason: string;
}
