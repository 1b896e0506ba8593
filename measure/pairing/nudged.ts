import { valueInfo } from '../../builder/builder.js';
import type { Model } from '../../builder/model.js';
import { type ElementType, isFloat } from '../../builder/onnx/element-type.js';
import { Inference } from '../../builder/shapes/inference.js';
import { builderFor } from '../../rewriter/unfolding.js';
import type { Sample } from '../samples/sample.js';
import type { Changes } from './changes.js';

const nudgeInput = 'attnpack/nudge';

/**
 * The original, with each element of its checkpoints multiplied by a number near 1, as another order of rounding
 * would do. `siteType` is taken for a site's result where inference cannot tell.
 */
export function nudgedModel(original: Model, changes: readonly Changes[], siteType: ElementType): Model {
  const model = original.clone();
  const { inner } = Inference.of(model.graph);
  [...model.graph.withSubgraphs()].forEach((graph, index) => {
    const b = builderFor(model);
    const nudge = b.value(nudgeInput, 'float32');
    for (const { name, sites } of changes[index].checkpoints) {
      const type = inner.get(graph.proto)!.facts(name).type ?? (sites ? siteType : undefined);
      const producer = graph.producer(name);
      if (!producer?.output.includes(name) || !isFloat(type)) continue;
      const plain = b.value(model.freshName('attnpack/plain'), type!);
      producer.output = producer.output.map((output) => (output === name ? plain.name : output));

      const places = b.range(b.op('Size', [plain], {}, 'int64')).add(1);
      const wave = places.cast('float32').mul(nudge.gather(1)).apply('Sin');
      const factors = wave.mul(nudge.gather(0)).add(1).reshapeExactly(plain.shape());
      b.rename(plain.cast('float32').mul(factors).cast(type!), name);
    }
    for (const node of b.nodes) graph.append(node);
  });
  for (const graph of model.graph.withSubgraphs()) {
    graph.reindex();
    graph.sort();
  }
  model.proto.graph.input = [...model.proto.graph.input, valueInfo(nudgeInput, 'float32', [2])];
  return model;
}

/** A sample for that model. No element changes by more than `share` of itself, and each `trial` has its own pattern. */
export function withNudge({ name, feeds }: Sample, share: number, trial: number): Sample {
  const data = Float32Array.of(share, 12.9898 + trial);
  return { name, feeds: { ...feeds, [nudgeInput]: { type: 'float32', dims: [2], data } } };
}
