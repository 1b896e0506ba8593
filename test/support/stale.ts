import { valueInfo } from '../../builder/builder.js';
import { Inference } from '../../builder/shapes/inference.js';
import { Model } from '../../index.js';

/**
 * The model as it is after an export at the sizes of `feeds`, whose inputs were then made dynamic: its values are
 * annotated with those sizes, also in subgraphs. So are its outputs, with `outputs`.
 */
export function withStaleShapes(model, feeds, { outputs = true } = {}) {
  const stale = model.clone();
  const { graph } = stale.proto;
  const dynamic = graph.input;
  graph.input = dynamic.map(({ name }) => valueInfo(name, feeds[name].type, feeds[name].dims));
  for (const [proto, inference] of Inference.of(stale.graph).inner) {
    const annotated = (name) => {
      const { type, dims } = inference.facts(name);
      const sizes = dims?.map((size) => (typeof size === 'number' ? size : undefined));
      return type && sizes ? [valueInfo(name, type, sizes)] : [];
    };
    const results = proto.output.map(({ name }) => name);
    const inner = proto.node.flatMap((node) => node.output).filter((name) => !results.includes(name));
    proto.valueInfo = inner.flatMap(annotated);
    if (outputs || proto !== graph) proto.output = proto.output.map((info) => annotated(info.name)[0] ?? info);
  }
  graph.input = dynamic;
  return Model.decode(stale.encode());
}
