export * from './builder/index.js';
export type { Settings } from './ops/attributes.js';
export { callOperator, callWithState } from './ops/call.js';
export type { Inputs, Operator, Outputs } from './ops/definition.js';
export { FlashAttn } from './ops/flash-attn.js';
export { GroupSoftmax } from './ops/group-softmax.js';
export { operators } from './ops/index.js';
export { VQAttn } from './ops/vq-attn/index.js';
export * from './rewriter/index.js';
