import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { featureSums } from '../../shared/body/features.js';
import { gaussianProjections } from '../../shared/body/hashing.js';
import { transposed, unitRows } from '../../shared/body/rows.js';
import { repeatHeads } from '../../shared/body/tokens.js';
import { leastLength, type Values } from './attributes.js';
import { gaussLaguerre } from './laguerre.js';

/** Each channel of `a` times each of `b`. */
const outer = (a: Value, b: Value): Value =>
  a
    .unsqueeze(4)
    .mul(b.unsqueeze(3))
    .reshapeExactly([0, 0, 0, a.dim(3).mul(b.dim(3))]);

function featuresOf(x: Value, inputs: Inputs<Value>, { nodes, features, anchors, epsilon, seed }: Values): Value {
  const b = x.builder;
  const drawn = (): Value => gaussianProjections(inputs.Q.dim(3), anchors + nodes * features, seed);
  const perFeature = (of: (s: number, w: number) => number): Value => {
    const perNode = gaussLaguerre(nodes).map(({ point, weight }) => of(point / (2 + epsilon), weight / (2 + epsilon)));
    const data = perNode.flatMap((value) => Array<number>(features).fill(value));
    return b.constant({ type: 'float32', dims: [data.length], data });
  };
  const unit = unitRows(x, leastLength);

  // All constant factors go into the exponent.
  const given = inputs.frequencies?.unsqueeze(0).expand([1, inputs.K.dim(1), 1, 1]);
  const frequencies = given ? transposed(repeatHeads(given, x)) : drawn().slice(1, anchors);
  const exponential = unit
    .matmul(frequencies.mul(perFeature((s) => Math.sqrt(2 * s))))
    .add(perFeature((s, w) => Math.log(w / features / (anchors || 1)) / 2 - s))
    .apply('Exp');
  if (!anchors) return outer(outer(unit, unit), exponential);

  const vectors = inputs.anchor_vectors?.reshape([anchors, 0]).transpose(1, 0) ?? drawn().slice(1, 0, anchors);
  const projected = unit.matmul(vectors);
  return outer(projected.mul(projected), exponential);
}

export function body(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const { V, mask, past_state } = inputs;
  const [Q, K] = [inputs.Q, inputs.K].map((x) => featuresOf(x, inputs, values));
  const sums = featureSums({ Q, K, V, mask, past_state }, values.causal);
  return { O: sums.values.div(sums.totals.add(values.delta)), present_state: sums.state };
}
