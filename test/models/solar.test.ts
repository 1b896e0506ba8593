import { solarRanker } from '../../models/index.js';
import { withKernels } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose, run } from '../support/run.js';
import { attend, plainLayers, plus, randomWeights, rowsOf } from './support.js';

describe('SOLAR', () => {
  // Orthogonal factors with known singular values, so that the pseudo-items ΣVᵀ need no solver.
  const pseudoItems = [
    [4.8, 3.6, 0, 0],
    [0, 0, -0.84, 2.88],
  ];
  const left = [
    [0.5, 0.5],
    [0.5, -0.5],
    [-0.5, 0.5],
    [-0.5, -0.5],
  ];
  const item = (t, c) => (t < 4 ? left[t][0] * pseudoItems[0][c] + left[t][1] * pseudoItems[1][c] : 99);
  const feeds = {
    candidates: seeded(3).floats([1, 5, 4]),
    history: tensor('float32', [1, 6, 4], (_b, t, c) => item(t, c)),
    history_mask: tensor('bool', [1, 6], (_b, t) => t < 4),
  };

  for (const [backend, options] of Object.entries({ 'stock ORT': {}, 'the kernels': withKernels })) {
    it(`scores candidates against the SVD of the unpadded history, on ${backend}`, async () => {
      const weights = randomWeights();
      const { scores } = await run(solarRanker(weights, { width: 4, rank: 2, heads: 2 }), feeds, options);

      const [net, candidates] = [plainLayers(weights), rowsOf(feeds.candidates.data, 4)];
      const [keys, values] = ['key', 'value'].map((part) => net.linear(`history.${part}`, pseudoItems));
      const informed = net.norm(
        'history_norm',
        plus(candidates, attend(net.linear('history.query', candidates), keys, values)),
      );
      const compared = net.norm('set_norm', plus(informed, net.selfAttention('set', informed, 2)));
      assertClose(scores, { dims: [1, 5], data: net.feedForward('scorer', compared).flat() }, 1e-5);
    });
  }
});
