import { padding, qkv } from './shared.js';

export { settings, vary } from './flash-attn.js';

export const named = {
  'a decoding step with split keys, one entry of which sees nothing': (random) => ({
    inputs: {
      ...qkv(random, { batch: 2, heads: 4, keyHeads: 2, queries: 1, keys: 700 }),
      mask: padding([-600, 0], 700),
    },
  }),
};
