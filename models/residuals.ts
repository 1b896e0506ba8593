import type { Value } from '../builder/value.js';
import { callOperator } from '../ops/core/call.js';
import { DepthAttn } from '../ops/methods/depth-attn/index.js';
import type { Layers } from './layers.js';

/** What the layers of a network read from and add to. Values are `[batch, tokens, width]`. */
export interface Residuals {
  read(layer: string): Value;
  add(output: Value): void;
}

export function summedResiduals(stream: Value): Residuals {
  return { read: () => stream, add: (output) => void (stream = stream.add(output)) };
}

/** Kimi Team, "Attention Residuals", with blocks of this many layers. */
export function attendedResiduals(net: Layers, embedding: Value, width: number, block: number): Residuals {
  let finished = embedding.unsqueeze(2);
  let running: Value | undefined;
  let added = 0;
  return {
    read(layer) {
      const [query, gain] = ['query', 'gain'].map((part) => net.weight(`${layer}_depth.${part}`, width));
      const Q = query.mul(gain).unsqueeze(0, 1, 2);
      return callOperator(DepthAttn, { Q, K: finished, V: finished, running }).squeeze(2);
    },
    add(output) {
      running = running?.add(output.unsqueeze(2)) ?? output.unsqueeze(2);
      if (++added % block === 0) [finished, running] = [net.b.concat([finished, running], 2), undefined];
    },
  };
}
