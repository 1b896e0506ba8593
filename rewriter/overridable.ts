// From IR 4 on, a constant that is also listed as an input is only a default, so nothing can rest on its value.
import { nodeLabel } from '../builder/graph/graph.js';
import type { Model } from '../builder/model.js';
import { tensorDims } from '../builder/onnx/tensor.js';
import { isSmall } from '../builder/shapes/facts.js';
import type { Site, Skipped } from './site.js';

const reason =
  'it needs constants, such as shapes or axes, that are also listed as inputs and so can be overridden; ' +
  'export it with keep_initializers_as_inputs=False, or take them off the inputs';

/** A copy of the model in which the small defaults are constants. Undefined if it has none. */
export function withFixedDefaults(model: Model): Model | undefined {
  const { input, initializer } = model.proto.graph;
  const small = new Set(initializer.filter((tensor) => isSmall(tensorDims(tensor))).map(({ name }) => name));
  if (model.irVersion < 4 || !input.some(({ name }) => small.has(name))) return undefined;
  const fixed = model.clone();
  fixed.proto.graph.input = fixed.proto.graph.input.filter(({ name }) => !small.has(name));
  return fixed;
}

/** Gives the true reason to each near miss that is a site once the defaults are fixed. */
export function blameDefaults(skipped: readonly Skipped[], sitesIfFixed: readonly Site[]): Skipped[] {
  const mended = new Set(sitesIfFixed.map(({ node }) => nodeLabel(node)));
  return skipped.map((miss) => (mended.has(miss.node) ? { ...miss, reason } : miss));
}
