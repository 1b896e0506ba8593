import { Builder } from '../builder/builder.js';
import { checkExpansion } from '../builder/graph/expansion.js';
import { calledFunctions, indexFunctions, inlineCall } from '../builder/graph/functions.js';
import { type Graph, nodeLabel } from '../builder/graph/graph.js';
import { lowestBuilderOpset } from '../builder/graph/upgrade.js';
import type { Model } from '../builder/model.js';
import { encodeAttributes, stringAttribute } from '../builder/onnx/attributes.js';
import { type FunctionProto, type NodeProto, opName } from '../builder/onnx/proto.js';
import { readEinsum } from '../builder/shapes/contraction.js';
import { Inference } from '../builder/shapes/inference.js';
import { LegacyInference } from '../builder/shapes/legacy.js';
import { isOurs } from '../ops/core/format.js';
import { shapeRulesOf } from '../ops/core/shape-rules.js';
import { operators } from '../ops/index.js';
import { decomposers } from './fused/index.js';
import { isLegacyFused, isLegacyTranspose } from './legacy.js';
import { attempt, Refusal } from './refusal.js';
import type { Skipped } from './site.js';
import { asOriginal } from './with-cache.js';

const shapeRules = shapeRulesOf(operators.filter(({ needsTraining }) => !needsTraining));

/** A node, and the nodes that stand in its place if it was unfolded. */
interface Tree {
  node: NodeProto;
  parts?: Tree[];
}

const leaves = ({ node, parts }: Tree): NodeProto[] => parts?.flatMap(leaves) ?? [node];

/** An Einsum that only reorders axes. */
function asTranspose(node: NodeProto, inference: Inference): NodeProto[] | undefined {
  if (opName(node) !== 'Einsum' || node.input.length !== 1) return undefined;
  if (inference.isLegacy && !isLegacyTranspose(node)) return undefined;
  const equation = stringAttribute(node, 'equation') ?? '';
  const rank = inference.facts(node.input[0]).dims?.length;
  const labels = rank ? readEinsum(equation, [rank]) : undefined;
  const perm = labels?.output.map((label) => labels.inputs[0].indexOf(label));
  if (!perm || perm.includes(-1) || perm.length !== rank || new Set(perm).size < rank) return undefined;
  return [{ ...node, opType: 'Transpose', attribute: encodeAttributes({ perm }) }];
}

export const builderFor = (model: Model): Builder =>
  new Builder(model, Math.max(model.opset, lowestBuilderOpset), 'attnpack/');

/**
 * Replaces function calls and fused attention nodes by plain nodes, in place, so that one matcher serves them all.
 * Those that the rewrite leaves alone are folded up again.
 */
export class Unfolding {
  readonly inferences = new Map<Graph, Inference>();
  /** For the parts of a fused node, that node. */
  readonly fusedOrigin = new Map<NodeProto, NodeProto>();
  readonly skipped: Skipped[] = [];
  readonly calledBefore: ReadonlySet<FunctionProto>;
  readonly #trees = new Map<Graph, Tree[]>();
  readonly #functionOf: (node: NodeProto) => FunctionProto | undefined;

  constructor(
    readonly model: Model,
    readonly isLegacy = false,
  ) {
    const functionOf = indexFunctions(model);
    this.#functionOf = (node) => (isOurs(node) ? undefined : functionOf(node));
    checkExpansion(model, this.#functionOf);
    this.calledBefore = calledFunctions(model);
    this.#unfoldGraph(model.graph);
  }

  /** `edited` are the graphs in which nodes were replaced. */
  refold(edited: readonly Graph[]): void {
    const holders = new Set<NodeProto>();
    for (const graph of edited) for (let at = graph.outer; at; at = at.graph.outer) holders.add(at.node);

    for (const [graph, trees] of this.#trees) {
      graph.reindex();
      const present = new Set(graph.nodes.filter((node) => !holders.has(node)));
      const replacements = new Map<NodeProto, NodeProto[]>();
      const refold = (tree: Tree): void => {
        if (!tree.parts) return;
        const own = new Set(leaves(tree));
        const inner = [...own].flatMap((node) => node.output).filter((name) => !tree.node.output.includes(name));
        const isSealed = inner.every((name) => graph.consumers(name).every((reader) => own.has(reader)));
        if (!isSealed || ![...own].every((node) => present.has(node))) return tree.parts.forEach(refold);
        [...own].forEach((node, at) => replacements.set(node, at ? [] : [tree.node]));
      };
      trees.forEach(refold);
      graph.replace(replacements);
    }
  }

  #unfoldGraph(graph: Graph, outer?: Inference): void {
    const inference = new (this.isLegacy ? LegacyInference : Inference)(graph, outer, shapeRules);
    this.inferences.set(graph, inference);
    graph.sort();
    const trees = graph.nodes.map((node) => this.#unfold(node, inference));
    graph.replace(new Map(trees.map((tree) => [tree.node, leaves(tree)])));
    this.#trees.set(graph, trees);
  }

  #unfold(node: NodeProto, inference: Inference): Tree {
    const body = this.#functionOf(node);
    const parts = body
      ? inlineCall(this.model, node, body)
      : (asTranspose(node, inference) ?? this.#decompose(node, inference));
    if (parts) return { node, parts: parts.map((part) => this.#unfold(part, inference)) };
    for (const inner of inference.graph.subgraphs(node)) this.#unfoldGraph(inner, inference);
    inference.infer(node);
    return { node };
  }

  #decompose(node: NodeProto, inference: Inference): NodeProto[] | undefined {
    const fused = asOriginal(node);
    if (!Object.hasOwn(decomposers, opName(fused))) {
      if (/Attention/.test(node.opType)) this.#skip(node, `${opName(node)} is not an operator that attnpack can read`);
      return undefined;
    }
    if (this.isLegacy && !isLegacyFused(fused, inference)) return undefined;
    const b = builderFor(this.model);
    const outputs = attempt(() => decomposers[opName(fused)](fused, b, inference));
    if (outputs instanceof Refusal) return void this.#skip(node, outputs.message);
    node.output.forEach((name, at) => name && b.rename(outputs[at]!, name));
    for (const part of b.nodes) this.fusedOrigin.set(part, node);
    return b.nodes;
  }

  #skip(node: NodeProto, reason: string): void {
    this.skipped.push({ node: nodeLabel(node), reason });
  }
}
