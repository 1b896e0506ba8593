export type { Attributes, AttributeValue } from './attribute-value.js';
export { type Builder, type DeclaredDim, ModelBuilder, type NodeSpec } from './builder.js';
export type { ElementType } from './element-type.js';
export { InputError, UsageError } from './errors.js';
export { gelu, layerNorm, linear, mergeHeads, splitHeads } from './layers.js';
export { Model } from './model.js';
export type { Tensor } from './tensor.js';
export type { Ints, Operand, Value } from './value.js';
