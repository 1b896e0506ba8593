import { namesRead } from '../../../builder/graph/graph.js';
import { type NodeProto, opName } from '../../../builder/onnx/proto.js';
import type { Values } from './values.js';

/** The nodes that run before one of our nodes, or after the last. */
export class Segment {
  readonly nodes = new Set<NodeProto>();
  /** Feeds, and values of earlier steps. */
  readonly reads = new Set<string>();
  readonly constants = new Set<string>();
  /** Values that later steps or the caller read. */
  readonly exports = new Set<string>();
  /** Shape nodes whose input is not in the segment. */
  readonly blind = new Set<NodeProto>();

  /** `call` is the node of ours that follows. */
  constructor(readonly call?: NodeProto) {}
}

export interface Partition {
  segments: Segment[];
  /** The segment in which, or right after which, a value is first made. */
  home(name: string): Segment | undefined;
}

/** Puts each node as late as its readers allow, so that few values are alive at a cut. */
export function partition(values: Values, calls: readonly NodeProto[], results: readonly string[]): Partition {
  const homes = new Map<NodeProto, Segment>();
  const home = (name: string): Segment | undefined => homes.get(values.graph.producer(name)!);
  const offer = (name: string): void => {
    const maker = home(name);
    if (maker && !maker.call?.output.includes(name)) maker.exports.add(name);
  };

  const fill = (segment: Segment, targets: readonly string[]): Segment => {
    const isElsewhere = (name: string): boolean => values.feeds.has(name) || (home(name) ?? segment) !== segment;
    const pending = targets.filter((name) => name && !values.isConstant(name) && !isElsewhere(name));
    while (pending.length) {
      const name = pending.pop()!;
      const node = values.graph.producer(name);
      if (values.isConstant(name)) segment.constants.add(name);
      else if (!node || (isElsewhere(name) && !values.isRepeatable(node))) segment.reads.add(name);
      else if (!segment.nodes.has(node)) {
        segment.nodes.add(node);
        if (!homes.has(node)) homes.set(node, segment);
        if (opName(node) === 'Shape' && isElsewhere(node.input[0])) segment.blind.add(node);
        else for (const input of namesRead(node)) pending.push(input);
      }
    }
    for (const node of segment.blind) if (segment.reads.has(node.input[0])) segment.blind.delete(node);
    [...targets, ...segment.reads].forEach(offer);
    if (segment.call) homes.set(segment.call, segment);
    return segment;
  };

  const segments = calls.map((call) => fill(new Segment(call), call.input));
  return { segments: [...segments, fill(new Segment(), results)], home };
}
