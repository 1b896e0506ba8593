// The indices for walking tokens a block at a time.
#include <algorithm>

#include "ops/cpu/kernels/clusters.h"
#include "ops/cpu/kernels/tiles.h"

namespace attnpack::cpu::ISA {
namespace {

// One batch entry of a walk.
class EntryWalk {
 public:
  EntryWalk(const Selection& live, const BlockWalk& walk, int64_t entry)
      : live_(live), walk_(walk), entry_(entry), block_(walk.block), count_(live.counts[entry]) {
    // The length is an input, so it may be anything.
    if (walk.pastLength.present()) past_ = std::clamp<int64_t>(*of(walk.pastLength), 0, int64_t{1} << 62);
    begin_ = past_ < block_ ? block_ : 0;
    first_ = block_ + past_ % block_;
    end_ = first_ + count_;
  }

  void placeKeys() const {
    std::fill_n(of(walk_.slots), live_.capacity, -1);
    for (int64_t rank = 0; rank < count_; ++rank) of(walk_.slots)[live_.position(entry_, rank)] = first_ + rank;
    bool* occupied = walk_.occupied.at<bool>(entry_, 0);
    for (int64_t slot = 0; slot < walk_.occupied.columns; ++slot) occupied[slot] = isOccupied(slot);
  }

  void placeQueries(bool exact) const {
    int64_t* idle = of(walk_.idle);
    for (int64_t token = 0; token < live_.capacity; ++token) idle[token] = exact ? -1 : token;
    for (int64_t step = 0; step < walk_.queries.rows; ++step) {
      const int64_t start = step * block_, from = std::max(first_, start + block_), stop = start + 2 * block_;
      int64_t* queries = of(walk_.queries, step);
      for (int64_t i = 0; i < walk_.queries.columns; ++i) {
        queries[i] = from + i < stop ? asker(from + i - first_) : -1;
        if (queries[i] >= 0) idle[queries[i]] = -1;
      }
      *of(walk_.offsets, step) = from - start;
      const bool retires = start >= begin_ && asker(stop - 1 - first_) >= 0;
      walk_.retiring[step * walk_.queries.batch + entry_] = retires ? std::clamp<int64_t>(end_ - start, 0, block_) : 0;
    }
  }

  void keepState() const {
    const int64_t start = (end_ / block_ - 1) * block_;
    for (int64_t i = 0; i < 2 * block_; ++i) of(walk_.kept)[i] = isOccupied(start + i) ? start + i : -1;
    *of(walk_.length) = past_ + count_;
  }

 private:
  int64_t* of(const View& view, int64_t row = 0) const { return view.at<int64_t>(entry_, 0, row); }
  bool isOccupied(int64_t slot) const { return slot >= begin_ && slot < end_; }

  // The token whose query has this rank, or −1.
  int64_t asker(int64_t rank) const {
    if (rank < count_) return live_.position(entry_, rank);
    if (count_ == 0 || walk_.pastLength.present()) return -1;
    const int64_t token = live_.position(entry_, count_ - 1) + 1 + rank - count_;
    return token < live_.capacity ? token : -1;
  }

  const Selection& live_;
  const BlockWalk& walk_;
  const int64_t entry_, block_, count_;
  int64_t past_ = 0;
  int64_t begin_, first_, end_;  // Slots: the first occupied, the first of this call, and the one after the last
};

}  // namespace

void CpuClusters::fillRange(int64_t* to, int64_t count, int64_t first, int64_t step) {
  for (int64_t i = 0; i < count; ++i) to[i] = first + i * step;
}

void CpuClusters::planWalk(const Padding& padding, const BlockWalk& walk) {
  newHost().forEach(walk.occupied.batch, kReadCost * walk.occupied.columns, [&](int64_t entry, Workspace&) {
    const EntryWalk one(padding.keys, walk, entry);
    one.placeKeys();
    one.placeQueries(padding.exact[entry]);
    if (walk.kept.present()) one.keepState();
  });
}

void CpuClusters::spreadByDistance(const View& table, const View& order, const View& offset, const View& bias) {
  const int64_t tiles = ceilDiv(bias.rows, kTile), reach = std::min(table.columns, bias.columns);
  const double cost = kReadCost * std::min(kTile, bias.rows) * bias.columns;
  newHost().forEach(bias.batch * bias.heads * tiles, cost, [&](int64_t task, Workspace& space) {
    const int64_t entry = task / tiles / bias.heads, head = task / tiles % bias.heads, first = task % tiles * kTile;
    float* byDistance = space.take(padded(reach));
    for (int64_t i = first; i < std::min(first + kTile, bias.rows); ++i) {
      const int64_t token = *order.at<int64_t>(entry, 0, 0, i), own = *offset.at<int64_t>(entry, 0) + i;
      float* row = bias.at<float>(entry, head, i);
      std::fill_n(row, bias.columns, 0.f);
      if (token < 0) continue;
      readRows({table.at(entry, head, token), table.type, 0, 1, reach}, byDistance, 0);
      for (int64_t j = std::max<int64_t>(own + 1 - reach, 0); j <= std::min(own, bias.columns - 1); ++j) {
        row[j] = byDistance[own - j];
      }
    }
  });
}

}  // namespace attnpack::cpu::ISA
