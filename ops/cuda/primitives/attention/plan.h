// What the host tells the attention kernel, and the steps before and after it.
#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/attention.h"

namespace attnpack::cuda::attention {

inline constexpr int kThreads = 128, kWarps = kThreads / kWarp;
inline constexpr int kTileKeys = 64;
inline constexpr int kMostRows = 64, kFewRows = 16;  // Of a tile of queries

// A block of threads takes one tile of queries, one span of the keys and one slice of the value channels.
struct Tiling {
  int rows;   // The most that a tile holds
  int heads;  // That share a tile. If there are several, it holds all their queries.
  int tiles;  // For each group of `heads`
  int spans;  // Span s has key tiles s, s + spans…, so a window or padding leaves the spans equal shares.
  // In the entries that `seesKeys` leaves out, a tile holds queries of one block of `lists.queries`.
  bool followsBlocks = false;
};

// What is known of each tile of logits before it is computed. Any member may be absent.
struct Bounds {
  // The least and greatest element of each tile: [batch or 1, groups of heads or 1, tiles or 1, 2 · (key tiles or 1)]
  View bias, mask;
  View queries, keys, sums;  // From largestMagnitudes
};

// Float32 rows for tensor cores: (high + low) · scale, where the columns of `parts` are all the high parts and then all
// the low ones, each padded to whole panels. That keeps 22 bits, and the scale keeps the range.
struct SplitRows {
  View parts;   // float16
  View scales;  // [batch, heads, 1, 1]
};

// What each span found. Row i · spans + s belongs to query i and span s.
struct Partials {
  View outputs;
  View softmaxes;  // The top logit and the sum of weights. As one logarithm, a top of −10³⁸ would swallow the sum.
};

struct Plan {
  Attention a;
  Tiling tiling;
  Bounds bounds;
  SplitRows landmarkKeys, landmarkValues;  // For tensor cores only
  Partials partials;                       // If there are several spans
};

// [batch, heads, 1, kWarp]: the largest magnitude in a head of `view` is the largest in its row. Only for the entries
// that are `wanted`, or all if that is null.
View largestMagnitudes(Gpu& gpu, const View& view, int64_t batch, const bool* wanted);

bool suitsTensorCores(const Attention& a);

// For tiles of `rows` queries that follow these blocks.
Tiling tilingByBlocks(const Attention& a, const Blocks& queries, int rows);
int spansFor(const Attention& a, int64_t blocksAnEntry);
Partials partialsFor(Gpu& gpu, const View& output, int spans);

Bounds findBounds(Gpu& gpu, const Attention& a, const Tiling& tiling);
SplitRows splitIntoHalves(Gpu& gpu, const View& rows);

void attendInFloats(const Gpu& gpu, const Plan& plan);
void attendOnTensorCores(const Gpu& gpu, const Plan& plan);

void mergeSpans(const Gpu& gpu, const Plan& plan);

}  // namespace attnpack::cuda::attention
