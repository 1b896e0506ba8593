#include "ops/cuda/elements.h"
#include "ops/cuda/primitives/tokens.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {
namespace {

constexpr int kThreads = 256;

enum class Key { kLive, kPadding, kNeither };

__device__ Key classify(const LogitRules& logits, int64_t entry, int64_t key) {
  const float bias = logits.bias.present() ? elementOf(logits.bias, entry, 0, 0, key) : 0;
  const bool allowed = !logits.mask.present() || *logits.mask.at<uint8_t>(entry, 0, 0, key);
  if (allowed && bias == 0) return Key::kLive;
  const float penalty = allowed ? bias : (logits.maskMode == MaskMode::kOverride ? 0 : bias) + logits.maskValue;
  return penalty <= kPaddingPenalty ? Key::kPadding : Key::kNeither;
}

// A block for each batch entry. It counts the live keys, then partitions the positions stably.
__global__ void __launch_bounds__(kThreads)
    findPaddingKernel(LogitRules logits, View offset, int64_t exactUpTo, Padding padding) {
  const int64_t entry = blockIdx.x, keys = padding.keys.capacity;
  const Selection& queries = padding.queries;
  const int64_t past = keys - queries.capacity;
  int64_t live = 0;
  int64_t livePast = 0;
  bool irregular = offset.present() && *offset.at<int64_t>(entry, 0) != past;
  for (int64_t key = threadIdx.x; key < keys; key += kThreads) {
    const Key kind = classify(logits, entry, key);
    live += kind == Key::kLive;
    livePast += kind == Key::kLive && key < past;
    irregular |= kind == Key::kNeither;
  }
  live = blockReduce(live, Sum{});
  const bool exact = __syncthreads_or(irregular) || live <= exactUpTo;
  const bool listsQueries = queries.positions && queries.positions != padding.keys.positions;
  if (listsQueries) livePast = blockReduce(livePast, Sum{});
  if (exact) live = livePast = 0;

  int64_t* positions = padding.keys.positions + entry * keys;
  for (int64_t first = 0, listed = 0; first < keys; first += kThreads) {
    const int64_t key = first + threadIdx.x;
    const bool isLive = !exact && key < keys && classify(logits, entry, key) == Key::kLive;
    const Scan<int> scan = blockScan<int>(isLive);
    const int64_t liveBefore = listed + scan.before;
    if (key < keys) positions[isLive ? liveBefore : live + key - liveBefore] = key;
    if (listsQueries && key >= past && key < keys) {
      // The queries are the last tokens, so theirs is the same partition without the past.
      const int64_t rank = isLive ? liveBefore - livePast : live + key - liveBefore - past;
      queries.positions[entry * queries.capacity + rank] = key - past;
    }
    listed += scan.total;
  }

  if (threadIdx.x > 0) return;
  padding.exact[entry] = exact;
  padding.keys.counts[entry] = live;
  if (listsQueries) queries.counts[entry] = live - livePast;
  if (!queries.positions) queries.counts[entry] = exact ? 0 : queries.capacity;
}

}  // namespace

void CudaTokens::findPadding(const Attention& a, int64_t exactUpTo, const Padding& padding) {
  newGpu().launch(findPaddingKernel, a.output.batch, kThreads, 0, a.logits, a.window.offset, exactUpTo, padding);
}

}  // namespace attnpack::cuda
