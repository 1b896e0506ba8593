import type { Model } from '../../../builder/model.js';
import type { Settings } from '../../../ops/core/attributes.js';

/** One of our nodes, and what runs it. */
export interface NodeReport {
  node: string;
  op: string;
  /** Why its portable body runs, if it does. */
  reason?: string;
}

/** One of our nodes, run by its kernel. */
export interface Call {
  kind: 'call';
  node: string;
  op: string;
  attributes: Settings;
  /** The value for each of the operator's inputs that is present. */
  operands: Record<string, string>;
  inputs: string[];
  /** In the operator's order. An omitted one is ''. */
  outputs: string[];
}

/** An empty input of shape `[0, ...shape.slice(start, end)]`, from which a part learns the shape of an absent value. */
export interface StandIn {
  name: string;
  /** That value, or a part's measure of it. */
  of: string;
  start?: number;
  end?: number;
}

/** Standard nodes, run by a stock session. */
export interface Part {
  kind: 'part';
  model: Model;
  inputs: string[];
  standIns: StandIn[];
  outputs: string[];
  /** The outputs that later steps read on the GPU. */
  onGpu: string[];
  /** The names of the nodes that ORT must keep off the GPU. */
  cpuNodes: string[];
  /** The outputs that hold the shape of a value which never leaves the part. */
  measures: string[];
}

export type Step = Call | Part;

export interface Plan {
  steps: Step[];
  /** Computes the weights that kernels or several parts read. It runs once. */
  weights?: Model;
  /** The value that holds each of the model's outputs. */
  results: Map<string, string>;
  nodes: NodeReport[];
  /** The values that prevented a cut because their type is unknown, and the copy of the model that has them. */
  untyped?: { names: string[]; source: Model };
}

export interface Task {
  step: Step;
  /** Those of the step's outputs that are of use. */
  outputs: string[];
  /** The values that nothing reads afterwards. */
  frees: string[];
}

/** The steps that these values depend on, in order. */
export function schedule(steps: readonly Step[], fetched: readonly string[]): Task[] {
  const [read, wanted] = [new Set(fetched), new Set(fetched)];
  const tasks: Task[] = [];
  for (const step of steps.toReversed()) {
    const outputs = step.outputs.filter((name) => wanted.has(name));
    if (!outputs.length) continue;
    tasks.push({ step, outputs, frees: [...step.inputs, ...outputs].filter((name) => !read.has(name)) });
    for (const name of step.inputs) for (const set of [read, wanted]) set.add(name);
    if (step.kind === 'part') for (const { of } of step.standIns) wanted.add(of);
  }
  return tasks.reverse();
}
