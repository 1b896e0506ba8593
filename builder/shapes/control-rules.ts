// Operators with subgraphs.
import { intsAttribute, numberAttribute } from '../onnx/attributes.js';
import type { Facts, Rule, RuleContext } from './facts.js';
import { equal, type Sym } from './symbolic.js';

/** What holds for a value that is one of these two. */
function either({ symbols }: RuleContext, a: Facts = {}, b: Facts = {}): Facts {
  const dims = a.dims?.length === b.dims?.length ? a.dims : undefined;
  return {
    type: a.type ?? b.type,
    dims: dims?.map((size, axis) => (equal(size, b.dims![axis]) ? size : symbols.size())),
    data: a === b ? a.data : undefined,
  };
}

function branch(context: RuleContext): Facts[] {
  const { data } = context.input(0);
  const condition = data?.length === 1 && typeof data[0] === 'number' ? data[0] : undefined;
  const ifTrue = context.results(condition === 0 ? 'else_branch' : 'then_branch');
  const ifFalse = context.results(condition ? 'then_branch' : 'else_branch');
  return context.node.output.map((_, at) => either(context, ifTrue[at], ifFalse[at]));
}

function loop(context: RuleContext): Facts[] {
  const { node, input, symbols } = context;
  const [, ...results] = context.results('body');
  const states = node.input.length - 2;
  return results.map((result, at) => {
    if (at < states) return { ...either(context, input(at + 2), result), data: undefined };
    return { type: result.type, dims: result.dims && [symbols.size(), ...result.dims] };
  });
}

/** A Scan's state keeps its shape. That of opset 8 has a batch axis besides, and is left unknown. */
function scan(context: RuleContext): Facts[] | undefined {
  const { node, input, symbols } = context;
  if (!node.input[0]) return undefined;
  const states = node.input.length - (numberAttribute(node, 'num_scan_inputs') ?? 0);
  const stacked = (dims: readonly Sym[], axis = 0): Sym[] =>
    dims.toSpliced(axis < 0 ? axis + dims.length + 1 : axis, 0, symbols.size());
  return context.results('body').map(({ type, dims }, at) => {
    if (at < states) return { type: type ?? input(at).type, dims: input(at).dims };
    return { type, dims: dims && stacked(dims, intsAttribute(node, 'scan_output_axes')?.[at - states]) };
  });
}

export const controlRules: Record<string, Rule> = { If: branch, Loop: loop, Scan: scan };
