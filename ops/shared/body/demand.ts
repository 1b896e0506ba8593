import type { Value } from '../../../builder/value.js';

/**
 * Gives `x`, but fails the run unless a one-element condition holds. ONNX has no assertion. A Reshape checks its sizes
 * on every provider, and ORT's error quotes the node's name, so that carries the message.
 */
export function demand(x: Value, condition: Value, message: string): Value {
  const b = x.builder;
  const inputs = [b.ints([0]), condition.reshape([1]).where(1, 2, 'int64')];
  const [zero] = b.node({ opType: 'Reshape', inputs, outputs: ['int64'] });
  b.nodes.at(-1)!.name = `${zero.name}: ${message}`;
  return x.reshape(x.shape().add(zero));
}
