export { InputError, UsageError } from '../common/errors.js';
export { type Builder, type DeclaredDim, ModelBuilder, type NodeSpec } from './builder.js';
export { gelu, layerNorm, linear, mergeHeads, splitHeads } from './layers.js';
export { Model } from './model.js';
export type { Attributes, AttributeValue } from './onnx/attribute-value.js';
export type { ElementType } from './onnx/element-type.js';
export type { Tensor } from './onnx/tensor.js';
export type { Ints, Operand, Value } from './value.js';
