export * from './builder/index.js';
export * from './ops/catalog.js';
export type { Settings } from './ops/core/attributes.js';
export { callOperator, callWithState } from './ops/core/call.js';
export type { Inputs, Operator, Outputs } from './ops/core/definition.js';
export { operators } from './ops/index.js';
export * from './rewriter/index.js';
