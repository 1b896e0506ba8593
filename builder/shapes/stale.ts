// ORT believes the sizes that a model's annotations give: it folds Shape nodes to them, and shares buffers by them.
// A model with stale ones runs as long as nothing reads them, but new nodes may. So only what is proved may stay.
import { indexFunctions } from '../graph/functions.js';
import type { Graph } from '../graph/graph.js';
import { encodeAttributes } from '../onnx/attributes.js';
import { allNodes, opName, toNumber, type ValueInfoProto } from '../onnx/proto.js';
import { keepEmptyShapes } from './empty-loops.js';
import type { Inference } from './inference.js';
import { sign, subtract, type Sym } from './symbolic.js';

/** Others, such as BeamSearch, read their settings from the sizes that their subgraphs declare. */
const controlFlow = ['If', 'Loop', 'Scan'];

/** Reshapes, and the nodes that ORT may remove or turn into one. */
const mayEndInReshape = ['Reshape', 'Squeeze', 'Unsqueeze', 'Flatten', 'Transpose', 'Identity', 'Cast', 'Dropout'];

/** The size that each name of an axis stands for: that of the first axis which has it. */
type Meanings = Map<string, Sym>;

/** Keeps unproved sizes from ORT. The model's own inputs and outputs stay as they are declared. */
export function dropStaleShapes(root: Graph, inferences: ReadonlyMap<Graph, Inference>): void {
  const meanings: Meanings = new Map();
  const main = inferences.get(root)!;
  for (const input of root.proto.input) proved(input, main, meanings);
  const staleOutputs = root.proto.output.filter((output) => isStale(output, main, meanings));

  for (const graph of root.withSubgraphs()) {
    const inference = inferences.get(graph);
    if (!inference) continue;
    keepEmptyShapes(graph, inference);
    const isInner = !!graph.outer && controlFlow.includes(opName(graph.outer.node));
    for (const list of isInner ? (['input', 'valueInfo', 'output'] as const) : (['valueInfo'] as const)) {
      graph.proto[list] = graph.proto[list].map((info) => proved(info, inference, meanings));
    }
  }
  detach(root, staleOutputs);
}

/** The annotation without the sizes that do not follow from the model's inputs. */
function proved(info: ValueInfoProto, inference: Inference, meanings: Meanings): ValueInfoProto {
  const tensor = info.type?.tensorType;
  const declared = tensor?.shape?.dim;
  const { dims } = inference.facts(info.name);
  // A value that the inference has not seen is new, and so is its annotation.
  if (!declared || !dims) return info;

  const holds = ({ dimValue, dimParam }: (typeof declared)[number], axis: number): boolean => {
    if (!dimParam) return !dimValue || toNumber(dimValue) === dims[axis];
    if (!meanings.has(dimParam)) meanings.set(dimParam, dims[axis]);
    return inference.same(meanings.get(dimParam)!, dims[axis]);
  };
  const dim =
    declared.length === dims.length ? declared.map((own, axis) => (holds(own, axis) ? own : {})) : dims.map(() => ({}));
  if (dim.length === declared.length && dim.every((own, axis) => own === declared[axis])) return info;
  return { ...info, type: { ...info.type, tensorType: { ...tensor, shape: { dim } } } };
}

/** Detaching an output costs a copy, so a name counts as stale only where it is surely wrong, as `n` is for `n + past`. */
function isStale(output: ValueInfoProto, inference: Inference, meanings: Meanings): boolean {
  const declared = output.type?.tensorType?.shape?.dim;
  const { dims } = inference.facts(output.name);
  if (!declared || !dims?.length) return false;
  if (declared.length !== dims.length) return true;
  return declared.some(({ dimValue, dimParam }, axis) => {
    if (!dimParam) return toNumber(dimValue) > 0 && toNumber(dimValue) !== dims[axis];
    const meant = meanings.get(dimParam) ?? dims[axis];
    const excess = inference.symbols.asDeclared(subtract(dims[axis], meant));
    return excess !== 0 && sign(excess) === true;
  });
}

/**
 * Makes an output a copy where its declared shape could reach other nodes: those that read it, or a chain of reshapes
 * that ends in it, which ORT merges into one with the declared sizes. ORT would remove an Identity, but keeps a Concat.
 */
function detach(root: Graph, outputs: readonly ValueInfoProto[]): void {
  root.reindex();
  const functionOf = indexFunctions(root.model);
  const exposed = outputs.filter(({ name }) => {
    const node = root.producer(name);
    return node && (root.consumers(name).length || mayEndInReshape.includes(opName(node)) || functionOf(node));
  });
  if (!exposed.length) return;
  const innerNames = new Map(exposed.map(({ name }) => [name, root.model.freshName(`${name}/value`)]));
  const renamed = (name: string): string => innerNames.get(name) ?? name;
  for (const node of allNodes(root.nodes)) {
    node.input = node.input.map(renamed);
    node.output = node.output.map(renamed);
  }
  root.proto.valueInfo = root.proto.valueInfo.map((info) => ({ ...info, name: renamed(info.name) }));
  const attribute = encodeAttributes({ axis: 0 });
  for (const [name, inner] of innerNames) {
    root.append({ opType: 'Concat', name: `${inner}/copy`, input: [inner], output: [name], attribute });
  }
}
