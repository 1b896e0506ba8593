// Small models and samples on which approximations are known to be good or bad.
import { callOperator, FlashAttn, ModelBuilder } from '../../index.js';
import { seeded } from '../support/random.js';

const [heads, channels] = [4, 8];

/** Two independent sites, `a` and `b`, each attending from `q` to its own keys. `b` counts `weight` times in the output. */
export function twoSiteModel({ weight = 1, causal = 0 } = {}) {
  const b = new ModelBuilder();
  const [q, ...keys] = ['q', 'a', 'b'].map((name) => b.input(name, 'float32', ['batch', heads, 'tokens', channels]));
  const attend = (k) =>
    causal
      ? callOperator(FlashAttn, { Q: q, K: k, V: k }, { causal })
      : q
          .matmul(k.transpose(0, 1, 3, 2))
          .softmax()
          .matmul(k);
  b.output('y', attend(keys[0]).add(attend(keys[1]).mul(weight)), ['batch', heads, 'tokens', channels]);
  return b.finish();
}

/** In each head, keys repeat 4 points up to a little noise if `repeats(head)`, and else are all different. */
function keys(random, tokens, repeats) {
  const points = random.floats([4, channels]).data;
  const { dims, data } = random.floats([1, heads, tokens, channels]);
  const values = data.map((x, at) => {
    const [head, token] = [Math.floor(at / channels / tokens), Math.floor(at / channels) % tokens];
    return repeats(head) ? points[Math.floor((4 * token) / tokens) * channels + (at % channels)] + 1e-3 * x : x;
  });
  return { type: 'float32', dims, data: Float32Array.from(values) };
}

export function samples(count, { tokens = 512, a = () => true, b = () => false, seed = 0 } = {}) {
  return Array.from({ length: count }, (_, at) => {
    const random = seeded(seed + at);
    return {
      name: `sample ${at}`,
      feeds: { q: keys(random, tokens, () => false), a: keys(random, tokens, a), b: keys(random, tokens, b) },
    };
  });
}

export const asJson = (list) =>
  JSON.stringify(
    list.map(({ feeds }) => feeds),
    (_, value) => (ArrayBuffer.isView(value) ? [...value] : value),
  );
