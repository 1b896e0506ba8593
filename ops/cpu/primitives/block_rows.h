// Reading tokens and lists by block.
#pragma once

#include <algorithm>

#include "ops/cpu/primitives/query_tile.h"

namespace attnpack::cpu::ISA {

// Consecutive ranks in the order of some blocks.
struct Run {
  int64_t first, count;
};

// One head of a tensor, in the order of its blocks. `head` counts among `heads`, which may share the tensor's.
class BlockRows {
 public:
  BlockRows(const View& view, const Blocks& blocks, int64_t entry, int64_t head, int64_t heads)
      : all_(Rows::of(view, entry, head / (heads / view.heads), 0, view.rows)),
        order_(blocks.order.present() ? blocks.order.at<int64_t>(entry, head / (heads / blocks.order.heads)) : nullptr),
        live_(blocks.counts[entry]),
        size_(blocks.size) {}

  const Rows& all() const { return all_; }
  int64_t position(int64_t rank) const { return order_ ? order_[rank] : rank; }
  Run block(int64_t index) const { return {index * size_, std::min(size_, live_ - index * size_)}; }

  Rows row(int64_t rank) const { return all_.from(position(rank), 1); }

  // What there is of a run, to prefetch.
  Ahead ahead(const Run& run) const {
    const int64_t count = std::min(run.count, all_.count - run.first);
    if (count <= 0) return {};
    return order_ ? Ahead{all_.from(0, count), order_ + run.first} : all_.from(run.first, count);
  }

  // Calls visit(run) for each tile of a block.
  template <typename Visit>
  void forEachTile(int64_t index, const Visit& visit) const {
    const Run whole = block(index);
    for (int64_t done = 0; done < whole.count; done += kTile) {
      visit(Run{whole.first + done, std::min(kTile, whole.count - done)});
    }
  }

  // In place if they are neighbours in memory, or else gathered into `buffer`.
  Rows rows(const Run& run, float* buffer) const {
    const int64_t start = position(run.first);
    bool adjacent = all_.type == Type::kFloat32 && all_.stride <= all_.columns;
    for (int64_t i = 1; adjacent && i < run.count; ++i) adjacent = position(run.first + i) == start + i;
    if (adjacent) return all_.from(start, run.count);
    withFloats(all_.type, all_.data, [&, all = all_, width = padded(all_.columns)](const auto* data) {
      for (int64_t i = 0; i < run.count; ++i) {
        const auto* source = data + position(run.first + i) * all.stride;
        for (int64_t c = 0; c < all.columns; c += kLanes)
          store(buffer + i * width + c, load(source + c, all.columns - c));
      }
    });
    return Rows::of(buffer, run.count, all_.columns);
  }

  Matrix floats(const Run& run, float* buffer) const { return asFloats(rows(run, buffer), true, buffer); }

 private:
  Rows all_;
  const int64_t* order_;
  int64_t live_, size_;
};

// The keys and values that one query head reads, and room for a tile of them.
class BlockKeys {
 public:
  BlockKeys(const Attention& a, int64_t entry, int64_t head, Workspace& space)
      : keys(a.k, a.lists.keys, entry, head, a.q.heads),
        values(a.v, a.lists.keys, entry, head, a.q.heads),
        keyBuffer_(space.take(kTile * padded(a.k.columns))),
        valueBuffer_(space.take(kTile * padded(a.v.columns))) {}

  KeyTile read(const Run& run) const {
    return {keys.floats(run, keyBuffer_), values.floats(run, valueBuffer_), run.count};
  }

  Upcoming ahead(const Run& run) const { return {keys.ahead(run), values.ahead(run)}; }

  const BlockRows keys, values;

 private:
  float* const keyBuffer_;
  float* const valueBuffer_;
};

// The landmarks of up to kTile key blocks from `first`, as query head `head` sees them.
inline KeyTile landmarkTile(const Attention& a, int64_t entry, int64_t head, int64_t first, int64_t end) {
  const auto rows = [&](const View& view) {
    return Matrix{view.at<float>(entry, head / (a.q.heads / view.heads), first), view.rowStride};
  };
  return {rows(a.landmarks.keys), rows(a.landmarks.values), std::min(kTile, end - first)};
}

// Calls visit(key block) for those that a query block lists.
template <typename Visit>
void forEachListed(const BlockLists& lists, int64_t entry, int64_t head, int64_t block, const Visit& visit) {
  const int64_t row = lists.rowOf(entry, head, block);
  std::for_each_n(lists.indices + row * lists.capacity, lists.lengths[row], visit);
}

inline bool isCausal(const Attention& a) { return a.window.right >= 0; }

// Calls task(range, workspace) for each tile of live query blocks, the last first. `cost` is that of one block.
template <typename Task>
void forQueryBlocks(const Host& host, const Attention& a, double cost, const Task& task) {
  const int64_t heads = a.q.heads, tiles = ceilDiv(a.lists.rows, kTile);
  host.forEach(a.output.batch * heads * tiles, cost * kTile, [&](int64_t index, Workspace& space) {
    const int64_t entry = index / tiles / heads, first = (tiles - 1 - index % tiles) * kTile;
    const int64_t count = std::min(kTile, a.lists.queries.blocksOf(entry) - first);
    if (count > 0) task(QueryRange{entry, index / tiles % heads, first, count}, space);
  });
}

}  // namespace attnpack::cpu::ISA
