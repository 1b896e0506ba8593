import type { Sizes, Site } from '../../rewriter/site.js';

/** Whether two sites are known to get tensors of the same shapes, and to treat them alike, as a model's layers do. */
export function areAlike(a: Site, b: Site): boolean {
  const axes = Object.keys(a.sizes) as (keyof Sizes<unknown>)[];
  return (
    a.inference === b.inference &&
    axes.every((axis) => a.inference.same(a.sizes[axis], b.sizes[axis])) &&
    JSON.stringify([a.traits, a.attributes]) === JSON.stringify([b.traits, b.attributes])
  );
}

/** For each of these sites, the first of them that is like it. That one stands for their kind. */
export function kindsOf(sites: readonly Site[], indices: readonly number[]): Map<number, number> {
  const firsts: number[] = [];
  const kinds = new Map<number, number>();
  for (const index of indices.toSorted((a, b) => a - b)) {
    const first = firsts.find((other) => areAlike(sites[other], sites[index]));
    if (first === undefined) firsts.push(index);
    kinds.set(index, first ?? index);
  }
  return kinds;
}

/** Reorders a list so that each start of it is spread over the whole: 0 to 7 become 0, 4, 2, 6, 1, 5, 3, 7. */
export function spreadOut<T>(items: readonly T[]): T[] {
  if (items.length < 3) return [...items];
  const even = items.filter((_, at) => at % 2 === 0);
  const odd = items.filter((_, at) => at % 2 === 1);
  return [...spreadOut(even), ...spreadOut(odd)];
}
