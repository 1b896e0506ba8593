// Turns segments into models that stock ORT can load.
import { Builder, valueInfo } from '../../../builder/builder.js';
import type { Model } from '../../../builder/model.js';
import { numberAttribute } from '../../../builder/onnx/attributes.js';
import { type NodeProto, opName, type ValueInfoProto } from '../../../builder/onnx/proto.js';
import { extract } from './extract.js';
import type { Partition, Segment } from './partition.js';
import type { Part, StandIn } from './plan.js';
import type { Values } from './values.js';

export class Parts {
  /** The constants that stay in one GPU buffer each, and are fed to the steps that read them. */
  readonly #shared = new Set<string>();
  /** The name of the output that tells a value's shape. */
  readonly #measures = new Map<string, string>();
  readonly #crossing = new Set<string>();
  /** Arithmetic on indices that several parts repeat. From the GPU, each of them might read its result back. */
  readonly #repeated = new Set<NodeProto>();
  readonly #model: Model;

  constructor(
    readonly values: Values,
    readonly partition: Partition,
  ) {
    this.#model = values.graph.model;
    const seen = new Set<string>();
    const placed = new Set<NodeProto>();
    for (const { nodes, constants, reads, blind, call } of partition.segments) {
      for (const node of nodes) {
        if (placed.has(node) && values.isIndexArithmetic(node)) this.#repeated.add(node);
        placed.add(node);
      }
      for (const name of [...reads, ...(call?.input ?? [])]) this.#crossing.add(name);
      for (const name of call?.input ?? []) if (values.isConstant(name)) this.#shared.add(name);
      for (const name of constants) {
        if (seen.has(name) && values.isWorthSharing(name)) this.#shared.add(name);
        seen.add(name);
      }
      for (const [name] of [...blind].map((node) => node.input)) {
        const isInsidePart = partition.home(name)?.nodes.has(values.graph.producer(name)!);
        if (isInsidePart && !this.#measures.has(name)) this.#measures.set(name, this.#model.freshName('shape'));
      }
    }
    // A name may be missing, or shared with another node.
    for (const node of this.#repeated) node.name = this.#model.freshName(node.name || node.opType);
  }

  weights(): Model | undefined {
    const output = [...this.#shared].map((name) => this.values.declare(name));
    return output.length ? extract(this.#model, { input: [], output }) : undefined;
  }

  /** Undefined if the segment has nothing to give. */
  part(segment: Segment): Part | undefined {
    const { values } = this;
    const measured = [...this.#measures].filter(([name]) => this.partition.home(name) === segment);
    const measures = measured.map(([, measure]) => measure);
    const exports = [...segment.exports];
    if (!exports.length) return undefined;

    // A small constant that a kernel reads is still copied, as ORT may want it on the CPU.
    const weights = [...segment.constants].filter((name) => this.#shared.has(name) && values.isWorthSharing(name));
    const inputs = [...segment.reads, ...weights];
    const standIns = [...segment.blind].map((node) => this.#standIn(node));
    const shapes = [
      ...[...segment.nodes].filter((node) => opName(node) === 'Shape' && !segment.blind.has(node)),
      ...measured.map(([name, measure]) => ({ opType: 'Shape', input: [name], output: [measure], attribute: [] })),
    ];
    const model = extract(this.#model, {
      added: [...standIns.flatMap(({ nodes }) => nodes), ...shapes.flatMap((node) => this.#withoutReadback(node))],
      input: [...inputs.map((name) => values.declare(name)), ...standIns.map(({ info }) => info)],
      output: [
        ...exports.map((name) => this.#declareOutput(name)),
        ...measures.map((name) => valueInfo(name, 'int64')),
      ],
    });
    return {
      kind: 'part',
      model,
      inputs,
      standIns: standIns.map(({ standIn }) => standIn),
      outputs: [...exports, ...measures],
      onGpu: exports.filter((name) => this.#crossing.has(name) && values.fitsGpu(name)),
      cpuNodes: [...segment.nodes].filter((node) => this.#repeated.has(node)).map(({ name }) => name!),
      measures,
    };
  }

  #declareOutput(name: string): ValueInfoProto {
    return this.#model.proto.graph.output.find((info) => info.name === name) ?? this.values.declare(name);
  }

  /** ORT's WebGPU provider has no Shape for booleans, and would read a whole mask back to measure it. */
  #withoutReadback(shape: NodeProto): NodeProto[] {
    if (!this.values.isBoolean(shape.input[0])) return [shape];
    const b = new Builder(this.#model);
    const { name } = b.value(shape.input[0], 'bool').where(1, 0); // Its optimiser would remove a Cast.
    return [...b.nodes, { ...shape, input: [name] }];
  }

  /** A Shape node need not keep its input alive: an empty tensor with one more axis tells it as much. */
  #standIn(shape: NodeProto): { standIn: StandIn; info: ValueInfoProto; nodes: NodeProto[] } {
    const [start, end] = ['start', 'end'].map((bound) => numberAttribute(shape, bound));
    const [value, name] = [shape.input[0], this.#model.freshName('stand-in')];
    const sizes = this.values.sizes(value)?.slice(start, end);
    const b = new Builder(this.#model);
    if (sizes?.every((size) => size !== undefined)) b.rename(b.ints(sizes), shape.output[0]);
    else b.rename(b.value(name, 'float32').shape().slice(0, 1), shape.output[0]);
    return {
      standIn: { name, of: this.#measures.get(value) ?? value, start, end },
      info: valueInfo(name, 'float32', sizes && [0, ...sizes]),
      nodes: b.nodes,
    };
  }
}
