// A merge sort in which each key finds its own place by binary searches, so that all keys move at once.
#include <utility>

#include "ops/cuda/primitives/sorting.h"

namespace attnpack::cuda {
namespace {

constexpr int kWays = 4;
constexpr int kInShared = 1024;  // The length of the runs that a block sorts alone. A power of kWays.
constexpr int kLongest = 1 << 30;

// Where key i goes when sorted runs of `run` keys are merged, kWays at a time.
__device__ int mergedPlace(const Key* keys, int length, int run, int i) {
  const int own = i & -run, group = i & -(kWays * run);
  const Key key = keys[i];
  int place = group + i - own;
  for (int start = group; start < min(group + kWays * run, length); start += run) {
    if (start == own) continue;
    const int count = min(run, length - start);
    place += key == kLastKey && start < own ? count : countBelow(keys + start, count, key);
  }
  return place;
}

__global__ void __launch_bounds__(kByBlock) sortRuns(const Key* from, Key* to, int length) {
  __shared__ Key buffers[2][kInShared];
  const int runs = ceilDiv(length, kInShared), first = blockIdx.x % runs * kInShared;
  const int count = min(length - first, +kInShared);
  const int64_t offset = int64_t{blockIdx.x / runs} * length + first;
  for (int i = threadIdx.x; i < count; i += blockDim.x) buffers[0][i] = from[offset + i];
  __syncthreads();
  int side = 0;
  for (int run = 1; run < count; run *= kWays, side = 1 - side) {
    const Key* keys = buffers[side];
    for (int i = threadIdx.x; i < count; i += blockDim.x) buffers[1 - side][mergedPlace(keys, count, run, i)] = keys[i];
    __syncthreads();
  }
  for (int i = threadIdx.x; i < count; i += blockDim.x) to[offset + i] = buffers[side][i];
}

}  // namespace

KeyRows::KeyRows(Gpu& gpu, const Cells& cells) : cells_(cells) {
  if (cells.columns > kLongest) throw std::length_error("on CUDA, a head may have at most 2^30 tokens");
  keys_ = gpu.unzeroed<Key>(cells.count());
  if (cells.columns > kInShared) spare_ = gpu.unzeroed<Key>(cells.count());
}

void KeyRows::sort(const Gpu& gpu) const {
  const int64_t count = cells_.count();
  if (count == 0) return;
  const int length = static_cast<int>(cells_.columns);
  // Start on the side from which the last merge ends in keys_.
  Key *from = keys_, *to = spare_;
  for (int run = kInShared; run < length; run *= kWays) std::swap(from, to);

  const auto threads = static_cast<unsigned>(std::min<int64_t>(ceilDiv(length, kWarp) * kWarp, kByBlock));
  gpu.launch(sortRuns, count / length * ceilDiv(length, kInShared), threads, 0, keys_, from, length);
  for (int run = kInShared; run < length; run *= kWays, std::swap(from, to)) {
    forEach(gpu, count, [=] __device__(int64_t item) {
      const int i = static_cast<int>(item % length);
      to[item - i + mergedPlace(from + item - i, length, run, i)] = from[item];
    });
  }
}

}  // namespace attnpack::cuda
