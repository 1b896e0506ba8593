export * from './builder/index.js';
export type { Settings } from './ops/attributes.js';
export { callOperator, callWithState } from './ops/call.js';
export * from './ops/catalog.js';
export type { Inputs, Operator, Outputs } from './ops/definition.js';
export { operators } from './ops/index.js';
export * from './rewriter/index.js';
