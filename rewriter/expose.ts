import { valueInfo } from '../builder/builder.js';
import type { Graph } from '../builder/graph/graph.js';
import type { Model } from '../builder/model.js';
import { opName, type ValueInfoProto } from '../builder/onnx/proto.js';
import type { Value } from '../builder/value.js';
import { InputError } from '../common/errors.js';
import type { Inputs } from '../ops/core/definition.js';
import { callChoice } from './choice.js';
import { findSitesInCopy, replaceSites } from './replace.js';
import type { Site } from './site.js';
import { builderFor } from './unfolding.js';

/** Chooses what to show of a site. Its Q, K and V are float32 `[batch, heads, tokens, channels]`. */
export type Probe = (inputs: Inputs<Value>, site: Site) => Record<string, Value | undefined>;

export interface Exposed {
  model: Model;
  /** For each site index, the model's output for each name that the probe gave. */
  outputs: Map<number, Record<string, string>>;
}

export function isCapturable({ inference }: Site): boolean {
  for (let at = inference.graph.outer; at; at = at.graph.outer) if (opName(at.node) !== 'If') return false;
  return true;
}

/**
 * A model with exact attention throughout, whose only outputs are what `probe` makes of these sites. It stops after
 * the last of them. A site in a branch that is not taken gives tensors of shape `[0]`.
 */
export function exposeSites(original: Model, indices: readonly number[], probe: Probe): Exposed {
  const { unfolding, sites } = findSitesInCopy(original);
  const looped = indices.find((index) => !isCapturable(sites[index]));
  if (looped !== undefined)
    throw new InputError(
      `site ${looped} is inside a loop, where its tensors cannot be captured; leave it out with --sites`,
    );
  const probed = new Map<Site, Record<string, Value | undefined>>();
  const attend = (site: Site, inputs: Inputs<Value>): Value => {
    const plain = (name: 'Q' | 'K' | 'V'): Value => {
      const value = inputs[name].cast('float32');
      return String(site.attributes.packed).includes(name.toLowerCase()) ? value.transpose(0, 2, 1, 3) : value;
    };
    if (indices.includes(sites.indexOf(site))) {
      const made = Object.entries(probe({ ...inputs, Q: plain('Q'), K: plain('K'), V: plain('V') }, site));
      // A copy each, since a graph may not list one value as two outputs.
      probed.set(site, Object.fromEntries(made.map(([name, value]) => [name, value && value.builder.copy(value)])));
    }
    return callChoice(site, { op: 'FlashAttn' }, inputs);
  };

  const outputs: Exposed['outputs'] = new Map();
  const model = replaceSites(unfolding, sites, attend, () => {
    const declared: ValueInfoProto[] = [];
    for (const index of indices) {
      outputs.set(index, {});
      for (const [name, value] of Object.entries(probed.get(sites[index])!)) {
        if (!value) continue;
        outputs.get(index)![name] = lift(sites[index].inference.graph, value);
        declared.push(valueInfo(outputs.get(index)![name], value.type));
      }
    }
    unfolding.model.proto.graph.output = declared;
  });
  return { model, outputs };
}

/** Hands a value out through the If nodes around its graph, and gives its name in the main graph. */
export function lift(graph: Graph, { name, type }: Pick<Value, 'name' | 'type'>): string {
  if (!graph.outer) return name;
  const { graph: around, node } = graph.outer;
  for (const branch of around.subgraphs(node)) {
    const b = builderFor(graph.model);
    const given = branch === graph ? name : b.constant({ type, dims: [0], data: [] }).name;
    b.nodes.forEach((added) => branch.append(added));
    branch.proto.output = [...branch.proto.output, valueInfo(given, type)];
  }
  node.output = [...node.output, graph.model.freshName('attnpack/exposed')];
  return lift(around, { name: node.output.at(-1)!, type });
}
