// Which queries a block of threads has.
#pragma once

#include "ops/cuda/elements.h"
#include "ops/cuda/primitives/attention/plan.h"

namespace attnpack::cuda::attention {

// One of Forgetting's.
struct alignas(8) RunningSum {
  float high, low;

  __device__ static RunningSum of(const View& sums, int entry, int head, int key) {
    const float* parts = sums.at<float>(entry, head, key);
    return {parts[0], parts[1]};
  }
  __device__ float operator-(const RunningSum& other) const { return (high - other.high) + (low - other.low); }
};

// In shared memory. Rows beyond the tile's last repeat it, so that only writing needs to tell them apart.
struct QueryTable {
  int head[kMostRows], position[kMostRows];
  RunningSum sum[kMostRows];
};

// The position of the token that has this rank among a head's blocks.
__device__ inline int positionOf(const Blocks& blocks, int entry, int orderHead, int rank) {
  return blocks.order.present() ? int(blocks.order.at<int64_t>(entry, orderHead)[rank]) : rank;
}

__device__ inline int orderHeadOf(const Blocks& blocks, int head, int64_t heads) {
  return blocks.order.present() ? int(sharedHead(blocks.order, head, heads)) : 0;
}

struct QueryTile {
  static constexpr int kNotLive = -1;

  // Neighbouring blocks of threads share keys, and so the cache. The last tile is first, since under causality it is
  // the longest and the grid should end on short ones.
  __device__ explicit QueryTile(const Plan& plan) {
    const Attention& a = plan.a;
    const Tiling& tiling = plan.tiling;
    const unsigned groups = unsigned(a.q.heads) / tiling.heads, plane = blockIdx.x / tiling.tiles;
    index = tiling.tiles - 1 - blockIdx.x % tiling.tiles;
    entry = plane / groups;
    group = plane % groups;
    head = group * tiling.heads;
    seesKeys = !a.seesKeys || a.seesKeys[entry];
    seesLists = !seesKeys && tiling.followsBlocks;

    int end = int(a.q.rows);
    first = index * tiling.rows;
    if (seesLists) {
      const int size = int(a.lists.queries.size), live = int(a.lists.queries.counts[entry]);
      const int tilesABlock = (size + tiling.rows - 1) / tiling.rows;
      const int beyond = index - (live + size - 1) / size * tilesABlock;
      if (beyond < 0) {
        block = index / tilesABlock;
        first = block * size + index % tilesABlock * tiling.rows;
        end = min(live, (block + 1) * size);
      } else {
        first = live + beyond * tiling.rows;
      }
    }
    queries = min(tiling.rows, end - first);
    rows = queries * tiling.heads;
    lowest = a.window.left < 0 ? -int(a.q.rows) : shiftedOffset(a, -a.window.left);
    highest = a.window.right < 0 ? int(a.k.rows) : shiftedOffset(a, a.window.right);
  }

  // Needs a barrier after it.
  __device__ void describe(const Attention& a, QueryTable& table) const {
    if (threadIdx.x >= kMostRows) return;
    const int row = min(int(threadIdx.x), rows - 1), rank = first + row % queries;
    const Blocks& blocks = a.lists.queries;
    table.head[threadIdx.x] = head + row / queries;
    table.position[threadIdx.x] =
        seesLists ? positionOf(blocks, entry, orderHeadOf(blocks, head, a.q.heads), rank) : rank;
    if (a.forgetting.sums.present() && a.k.rows > 0) {
      const int key = max(0, min(rank + shiftedOffset(a, 0), int(a.k.rows) - 1));
      table.sum[threadIdx.x] = RunningSum::of(a.forgetting.sums, entry, head, key);
    }
  }

  // The window's offset plus `shift`, clamped to the distances that a key can have from a query, or one more.
  __device__ int shiftedOffset(const Attention& a, int64_t shift) const {
    const View& given = a.window.offset;
    const __int128_t sum = __int128_t(given.present() ? *given.at<int64_t>(entry, 0) : a.k.rows - a.q.rows) + shift;
    return int(sum < -a.q.rows ? -a.q.rows : sum > a.k.rows ? a.k.rows : sum);
  }

  int entry, group, head;  // The group's first head
  int index, first;        // Its number among the group's tiles, and the rank of its first query
  int queries, rows;       // For each head, and in all. A tile that has none has nothing to do.
  int lowest, highest;     // The window lets query i see key j if lowest ≤ j − i ≤ highest.
  int block = kNotLive;    // Of the lists
  bool seesKeys, seesLists;
};

__device__ inline int spanIndex() { return blockIdx.y; }
__device__ inline int sliceIndex() { return blockIdx.z; }

}  // namespace attnpack::cuda::attention
