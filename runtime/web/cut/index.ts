// Cuts a model at our nodes. Nothing here knows of ORT or of a GPU.
import { liveNodes } from '../../../builder/graph/dead-code.js';
import type { Model } from '../../../builder/model.js';
import type { NodeProto } from '../../../builder/onnx/proto.js';
import { InputError } from '../../../common/errors.js';
import { isOurs } from '../../../ops/core/format.js';
import { upgradeFormat } from '../../../ops/core/upgrade-format.js';
import { describeNode, indexNested, readCall, surfaceOurNodes } from './calls.js';
import { type Partition, partition } from './partition.js';
import { Parts } from './parts.js';
import type { Call, NodeReport, Plan } from './plan.js';
import { Values } from './values.js';

/** All of our nodes in a model that runs uncut. */
export function reportPortable(model: Model, reason: string): NodeReport[] {
  const nestedIn = indexNested(model);
  const ours = model.graph.nodes.flatMap((node) => (isOurs(node) ? [node] : nestedIn(node)));
  return ours.map((node) => describeNode(node, reason));
}

/** The model is not changed. If no node can run on a kernel, the plan has no steps. */
export function cut(original: Model, hasKernel: (op: string) => boolean): Plan {
  const model = original.clone();
  upgradeFormat(model);
  surfaceOurNodes(model);
  model.graph.sort();
  const live = liveNodes(model.graph);
  const verdicts = new Map(
    model.graph.nodes.filter((node) => isOurs(node) && live.has(node)).map((node) => [node, readCall(node, hasKernel)]),
  );
  const calls = (): NodeProto[] => [...verdicts.keys()].filter((node) => typeof verdicts.get(node) !== 'string');
  const plan: Plan = { steps: [], results: new Map(), nodes: [] };

  if (calls().length) {
    const values = new Values(model.graph);
    plan.results = resultsOf(values);
    const untyped = new Set<string>();
    let pieces: Partition;
    let blocked: Map<NodeProto, string>;
    do {
      pieces = partition(values, calls(), [...plan.results.values()]);
      blocked = findBlocked(values, pieces, untyped);
      for (const [node, reason] of blocked) verdicts.set(node, reason);
    } while (blocked.size);
    if (untyped.size) plan.untyped = { names: [...untyped], source: model };

    const parts = new Parts(values, pieces);
    plan.weights = parts.weights();
    plan.steps = (calls().length ? pieces.segments : []).flatMap((segment) =>
      [parts.part(segment), verdicts.get(segment.call!) as Call | undefined].filter((step) => !!step),
    );
  }

  const nestedIn = indexNested(model);
  plan.nodes = model.graph.nodes.flatMap((node) => {
    const verdict = verdicts.get(node);
    if (verdict) return [describeNode(node, typeof verdict === 'string' ? verdict : undefined)];
    return nestedIn(node).map((inner) => describeNode(inner, 'it lies in a subgraph, which ORT runs as a whole'));
  });
  return plan;
}

/** An output that is a feed or a constant gets a node to make it, so that the caller owns what it receives. */
function resultsOf(values: Values): Map<string, string> {
  const { graph } = values;
  return new Map(
    graph.proto.output.map(({ name }) => {
      if (!graph.home(name)) throw new InputError(`the model is damaged: nothing makes its output "${name}"`);
      if (!values.feeds.has(name) && !values.isConstant(name)) return [name, name];
      const copy = graph.model.freshName(name);
      graph.append({ opType: 'Identity', input: [name], output: [copy], attribute: [] });
      return [name, copy];
    }),
  );
}

/** The calls that lie between the maker and a reader of a value that cannot cross, with the reason. */
function findBlocked(values: Values, { segments, home }: Partition, untyped: Set<string>): Map<NodeProto, string> {
  const blocked = new Map<NodeProto, string>();
  segments.forEach(({ reads }, at) => {
    for (const name of reads) {
      if (values.feeds.has(name) || values.canCross(name)) continue;
      untyped.add(name);
      for (const { call } of segments.slice(segments.indexOf(home(name)!), at)) {
        blocked.set(call!, `the graph cannot be cut there: "${name}" would cross, and is no tensor of a known type`);
      }
    }
  });
  return blocked;
}
