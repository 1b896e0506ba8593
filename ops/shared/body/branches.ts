import { valueInfo } from '../../../builder/builder.js';
import { Value } from '../../../builder/value.js';

/** Applies `change` to each value in nested objects. */
export function mapTree<T extends object>(tree: T, change: (value: Value) => Value): T {
  if (tree instanceof Value) return change(tree) as T;
  return Object.fromEntries(Object.entries(tree).map(([name, part]) => [name, mapTree(part, change)])) as T;
}

/**
 * An If node with several outputs, which are nested objects of one layout. Besides skipping work, a branch loads faster:
 * ORT plans its memory apart, in a time that is quadratic in the nodes of a graph.
 */
export function branchAll<T extends object>(condition: Value, ifTrue: () => T, ifFalse: (like: T) => T): T {
  const b = condition.builder;
  const results: Value[][] = [];
  let layout: T;
  const recorded = (tree: T): Value => {
    const values: Value[] = [];
    mapTree(tree, (value) => (values.push(value), value));
    results.push(values.slice(1).map((value) => b.copy(value)));
    return values[0];
  };
  const first = b.branch(
    condition,
    () => recorded((layout = ifTrue())),
    () => recorded(ifFalse(layout)),
  );
  const node = b.nodes.at(-1)!;
  node.attribute.forEach(({ g }, side) => g!.output.push(...results[side].map((x) => valueInfo(x.name, x.type))));
  const outputs = [first, ...results[0].map(({ type }) => b.value(b.model.freshName('If'), type))];
  node.output = outputs.map(({ name }) => name);
  return mapTree(layout!, () => outputs.shift()!);
}
