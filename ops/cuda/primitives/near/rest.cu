// Makes one landmark of the keys that a block does not list.
#include "ops/cuda/primitives/attention/float_products.h"
#include "ops/cuda/primitives/attention/kernel.h"
#include "ops/cuda/primitives/near/rest_walk.h"
#include "ops/cuda/primitives/products.h"

namespace attnpack::cuda::near_field {
namespace {

constexpr int kProbeRows = 32;  // Probes are few, so small tiles of them fill more of the GPU.
constexpr int kChunk = 64;      // Keys that one thread sums

// Σ (key − first key) over these ranks, so that an offset that all keys share costs no precision.
__device__ float sumOfKeys(const Rows& keys, int64_t first, int64_t end, int64_t c) {
  const float anchor = keys(0, c);
  float sum = 0;
  for (int64_t rank = first; rank < end; ++rank) sum += keys(rank, c) - anchor;
  return sum;
}

// The mean of each block's candidates, or zeros: [batch, key heads, blocks, channels].
View meanKeys(Gpu& gpu, const Attention& a, const NearField& near) {
  const View k = a.k;
  const auto rowsOf = [&](int64_t rows) { return zerosFor(gpu, {a.output.batch, k.heads, rows, k.columns}); };

  // Row n first gets the sum of chunk n − 1, and then that of all chunks before n.
  const View sums = rowsOf(k.rows / kChunk + 1);
  forEachCell(gpu, sums, [=] __device__(Plane plane, int64_t n, int64_t c) {
    if (n == 0 || n * kChunk > near.keys.counts[plane.entry]) return;
    *plane.at(sums, n, c) = sumOfKeys(plane.rows(k, near.keys), (n - 1) * kChunk, n * kChunk, c);
  });
  forEachCell(gpu, {sums, 1, k.columns}, [=] __device__(Plane plane, int64_t, int64_t c) {
    float total = 0;
    for (int64_t n = 0; n < sums.rows; ++n) {
      total += *plane.at(sums, n, c);
      *plane.at(sums, n, c) = total;
    }
  });

  const View means = rowsOf(mostBlocks(a, near));
  forEachCell(gpu, means, [=] __device__(Plane plane, int64_t block, int64_t c) {
    const int64_t count = near.nearKeys(plane.entry, block).candidates;
    if (block >= near.queries.blocksOf(plane.entry) || count == 0) return;
    const Rows keys = plane.rows(k, near.keys);
    const float sum = *plane.at(sums, count / kChunk, c) + sumOfKeys(keys, count / kChunk * kChunk, count, c);
    *plane.at(means, block, c) = keys(0, c) + sum / float(count);
  });
  return means;
}

// The attention of each probe over its unlisted candidates, with its `output` and `logSums` filled in.
Attention attendToRest(Gpu& gpu, const Attention& a, const NearField& near, const View& probes, const Bits& listed) {
  using attention::FloatProducts, attention::RestWalk;
  Attention rest{};
  rest.q = probes;
  rest.k = a.k;
  rest.v = a.v;
  rest.logits.scale = a.logits.scale;
  rest.logits.softcap = a.logits.softcap;
  rest.output = scratchFor(gpu, {probes, probes.rows, a.v.columns});
  rest.logSums = scratchFor(gpu, {probes, probes.rows});

  const int tiles = int(ceilDiv(probes.rows, kProbeRows));
  const int spans = attention::spansFor(rest, probes.heads * tiles);
  attention::RestPlan plan{{}, near, listed};
  plan.a = rest;
  plan.tiling = {kProbeRows, 1, tiles, spans};
  if (spans > 1) plan.partials = attention::partialsFor(gpu, rest.output, spans);
  if (a.v.columns <= 64) {
    attention::launchAttention<FloatProducts<kProbeRows, 64>, RestWalk>(gpu, plan);
  } else {
    attention::launchAttention<FloatProducts<kProbeRows, 128>, RestWalk>(gpu, plan);
  }
  if (spans > 1) attention::mergeSpans(gpu, plan);
  return rest;
}

}  // namespace

BlockLandmarks summariseRest(Gpu& gpu, const Attention& a, const NearField& near, const View& probes,
                             const Bits& listed) {
  const Attention rest = attendToRest(gpu, a, near, probes, listed);
  const Cells cells{probes, probes.rows};
  const BlockLandmarks result{meanKeys(gpu, a, near), rest.output, PerBlock<Landmark>::zeroed(gpu, cells)};

  const View logSums = rest.logSums;
  const float scale = a.logits.scale;
  const float cap = a.logits.softcap;
  forEachCell<kByWarp>(gpu, cells, [=] __device__(Plane plane, int64_t block, int64_t) {
    const float* probe = plane.at(probes, block);
    const float* key = plane.at(result.keys, block);
    const float score = scale * warpSum(probes.columns, [&](int64_t c) { return probe[c] * key[c]; });
    const float logit = cap > 0 ? cap * tanhf(score / cap) : score;
    const float logSum = *plane.at(logSums, block);
    const float logWeight = logSum == -kInfinity ? logSum : logSum - logit;
    if (laneIndex() == 0) *result.ofBlocks.of(plane, block) = {int(block), int(block), logWeight};
  });
  return result;
}

}  // namespace attnpack::cuda::near_field
