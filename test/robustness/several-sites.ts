import { ModelBuilder } from '../../builder/builder.js';
import { tensor } from '../support/random.js';

/** A model with an output for each of its sites, which differ in size, scale, cap and mask. And feeds for it. */
export function severalSites(random) {
  const { pick, chance, integer, either } = random;
  const b = new ModelBuilder(pick([11, 12, 13, 14, 17, 18, 21]));
  const batch = 2;
  const tokens = integer(9, 14);
  const isStatic = chance(0.3);
  const dims = isStatic ? [batch, tokens] : ['batch', 'tokens'];
  const x = b.input('x', 'float32', [...dims, 8]);
  const isReal = b.input('real', 'int64', dims).cast('bool').unsqueeze(1, 2);
  const weight = (...sizes) => b.weight(b.model.freshName('w'), random.floats(sizes, 0.3));
  const key = b.range(x.dim(1));
  const query = key.unsqueeze(1);

  const count = integer(2, 4);
  for (let site = 0; site < count; site++) {
    const heads = integer(1, 3);
    const channels = pick([2, 4, 6]);
    const project = () =>
      x
        .matmul(weight(8, heads * channels))
        .reshape([0, 0, heads, channels])
        .transpose(0, 2, 1, 3);
    const [q, k, v] = Array.from({ length: 3 }, project);
    const scores = q.matmul(k.transpose(0, 1, 3, 2)).mul(0.3 + 0.2 * site);
    const capped = chance(0.3) ? scores.div(2).apply('Tanh').mul(2) : scores;
    const logits = either(
      () => capped,
      // Its node has a mask but no bias, and so a gap among its inputs.
      () => isReal.where(capped, -Infinity),
      () => capped.add(isReal.where(0, -1e4)),
      () => capped.add(weight(heads, 1, 1)),
      () => key.lessOrEqual(query).where(capped, -Infinity),
      () => key.lessOrEqual(query).and(isReal).where(capped, -1e4),
    );
    b.output(`y${site}`, logits.softmax().matmul(v), [dims[0], heads, dims[1], channels]);
  }
  const real = tensor('int64', [batch, tokens], (entry, token) => token < tokens - 3 * entry);
  return { model: b.finish(), count, feeds: { x: random.floats([batch, tokens, 8]), real } };
}
