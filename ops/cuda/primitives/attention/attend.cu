// Cuts attention into blocks of threads, and chooses its arithmetic.
#include <numeric>

#include "ops/cuda/primitives/attention.h"
#include "ops/cuda/primitives/attention/plan.h"
#include "ops/cuda/primitives/planes.h"

namespace attnpack::cuda {
namespace attention {
namespace {

// Tokens and channels are counted in 32 bits. Addresses are not.
constexpr int64_t kLongestAxis = int64_t{1} << 29;

// A span writes a row for each query, which should be little beside the keys that it reads.
constexpr int64_t kFewestSpanKeys = 256, kSpanKeysAQuery = 4, kMostSpans = 64;
constexpr int64_t kBlocksToFillGpu = 512;

void checkSizes(const Attention& a) {
  if (std::max({a.q.rows, a.k.rows, a.q.columns, a.output.columns}) <= kLongestAxis) return;
  throw std::runtime_error("the CUDA kernels take at most 2^29 tokens or channels: run this model on the CPU");
}

// The most heads that read the same keys and values, and whose queries fit one tile.
int64_t headsInTile(const Attention& a) {
  if (a.landmarks.counts || a.lists.present() || a.forgetting.sums.present()) return 1;
  const int64_t sharing = std::gcd(a.q.heads / a.k.heads, a.q.heads / a.v.heads);
  int64_t heads = std::clamp<int64_t>(kMostRows / a.q.rows, 1, sharing);
  while (sharing % heads) --heads;
  return heads;
}

Tiling tilingFor(const Attention& a, bool usesTensorCores) {
  const int64_t heads = headsInTile(a), together = a.lists.present() ? a.lists.queries.size : heads * a.q.rows;
  const int rows = !usesTensorCores && together <= kFewRows ? kFewRows : kMostRows;
  if (a.lists.present()) return tilingByBlocks(a, a.lists.queries, rows);
  const int64_t tiles = ceilDiv(a.q.rows, rows);
  return {rows, int(heads), int(tiles), spansFor(a, a.q.heads / heads * tiles)};
}

void run(Gpu& gpu, const Attention& a) {
  checkSizes(a);
  const bool usesTensorCores = suitsTensorCores(a);

  Plan plan{};
  plan.a = a;
  plan.tiling = tilingFor(a, usesTensorCores);
  plan.bounds = findBounds(gpu, a, plan.tiling);
  if (usesTensorCores && a.landmarks.counts) {
    plan.landmarkKeys = splitIntoHalves(gpu, a.landmarks.keys);
    plan.landmarkValues = splitIntoHalves(gpu, a.landmarks.values);
  }
  if (plan.tiling.spans > 1) plan.partials = partialsFor(gpu, a.output, plan.tiling.spans);
  usesTensorCores ? attendOnTensorCores(gpu, plan) : attendInFloats(gpu, plan);
  if (plan.tiling.spans > 1) mergeSpans(gpu, plan);
}

}  // namespace

// Tensor cores round the weights, which a float32 output would show.
bool suitsTensorCores(const Attention& a) {
  const auto isHalf = [](const View& view) { return view.type == Type::kFloat16; };
  return isHalf(a.q) && isHalf(a.k) && isHalf(a.v) && isHalf(a.output);
}

Tiling tilingByBlocks(const Attention& a, const Blocks& queries, int rows) {
  // No tile spans blocks of queries. Those that are not live need the tiles of the blocks they displace, and one more.
  const int64_t tiles = (ceilDiv(a.q.rows, queries.size) + 1) * ceilDiv(queries.size, rows);
  return {rows, 1, int(tiles), 1, true};
}

// Neither the batch size nor the device has a say, so neither changes the order of a sum.
int spansFor(const Attention& a, int64_t blocksAnEntry) {
  if (a.landmarks.counts) return 1;
  const int64_t worthwhile = a.k.rows / std::max(kFewestSpanKeys, kSpanKeysAQuery * a.q.rows);
  return int(std::clamp<int64_t>(std::min(worthwhile, kBlocksToFillGpu / blocksAnEntry), 1, kMostSpans));
}

Partials partialsFor(Gpu& gpu, const View& output, int spans) {
  const auto floats = [&](int64_t columns) { return scratchFor(gpu, {output, output.rows * spans, columns}); };
  return {floats(output.columns), floats(2)};
}

}  // namespace attention

void CudaAttention::attend(const Attention& a) {
  if (a.output.empty()) return;
  Gpu gpu = newGpu();
  attention::run(gpu, a);
}

}  // namespace attnpack::cuda
