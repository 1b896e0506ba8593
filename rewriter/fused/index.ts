import type { Builder } from '../../builder/builder.js';
import type { NodeProto } from '../../builder/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import type { Value } from '../../builder/value.js';

/**
 * Spells a fused attention node out in standard nodes, which are then matched like any other attention.
 * Gives a value for each output that the node has. Throws a Refusal for options that it cannot spell.
 */
export type Decomposer = (node: NodeProto, b: Builder, inference: Inference) => (Value | undefined)[];

export const decomposers: Record<string, Decomposer> = {};
