import type { ModelBuilder } from '../builder/builder.js';
import { gelu, layerNorm, linear, mergeHeads, splitHeads } from '../builder/layers.js';
import type { Value } from '../builder/value.js';
import type { Settings } from '../ops/core/attributes.js';
import { callOperator } from '../ops/core/call.js';
import { findOperator } from '../ops/index.js';
import type { Weights } from './weights.js';

/** One of our operators with its attributes, or `dense` for MatMul, Softmax, MatMul. */
export type AttentionChoice = 'dense' | { op: string; set?: Settings };

/** A streaming model's input and output for one tensor of a layer's state or cache. */
export function streamNames(layer: number, tensor: string): { past: string; present: string } {
  const name = `${layer}.${tensor.replace(/^past_/, '')}`;
  return { past: `past.${name}`, present: `present.${name}` };
}

/** Layers whose weights are named and shaped as PyTorch's modules save them. */
export class Layers {
  constructor(
    readonly b: ModelBuilder,
    readonly weights: Weights,
  ) {}

  weight(name: string, ...dims: number[]): Value {
    return this.b.weight(name, this.weights(name, dims));
  }

  linear(name: string, x: Value, inputs: number, outputs: number, { bias = true } = {}): Value {
    const matrix = this.weight(`${name}.weight`, outputs, inputs).transpose(1, 0);
    return linear(x, matrix, bias ? this.weight(`${name}.bias`, outputs) : undefined);
  }

  norm(name: string, x: Value, width: number): Value {
    return layerNorm(x, this.weight(`${name}.weight`, width), this.weight(`${name}.bias`, width));
  }

  feedForward(name: string, x: Value, width: number, hidden: number, outputs = width): Value {
    return this.linear(`${name}.down`, gelu(this.linear(`${name}.up`, x, width, hidden)), hidden, outputs);
  }

  selfAttention(name: string, x: Value, width: number, heads: number, choice: AttentionChoice): Value {
    const [Q, K, V] = ['query', 'key', 'value'].map((part) =>
      splitHeads(this.linear(`${name}.${part}`, x, width, width), heads),
    );
    const mixed =
      choice === 'dense'
        ? denseAttention(Q.div(Math.sqrt(width / heads)), K, V)
        : callOperator(findOperator(choice.op), { Q, K, V }, choice.set);
    return this.linear(`${name}.output`, mergeHeads(mixed), width, width);
  }
}

const denseAttention = (Q: Value, K: Value, V: Value): Value =>
  Q.matmul(K.transpose(0, 1, 3, 2))
    .softmax()
    .matmul(V);
