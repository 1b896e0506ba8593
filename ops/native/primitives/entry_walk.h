// The index arithmetic of ClusterPrimitives::planWalk, which backends share.
#pragma once

#include <algorithm>

#include "ops/native/primitives/clusters.h"

namespace attnpack {

// One batch entry of a walk. Each method writes one element of its arrays.
class EntryWalk {
 public:
  HOST_DEVICE EntryWalk(const Selection& live, const BlockWalk& walk, int64_t entry)
      : live_(live), walk_(walk), entry_(entry), count_(live.counts[entry]) {
    // The length is an input, so it may be anything.
    past_ = walk.pastLength.present() ? std::clamp<int64_t>(*of(walk.pastLength), 0, int64_t{1} << 62) : 0;
    first_ = walk.block + past_ % walk.block;
  }

  HOST_DEVICE void placeToken(int64_t rank, bool exact) const {
    const int64_t token = live_.position(entry_, rank);
    of(walk_.slots)[token] = rank < count_ ? first_ + rank : -1;
    of(walk_.idle)[token] = exact ? -1 : token;
  }

  HOST_DEVICE bool isOccupied(int64_t slot) const { return slot >= begin() && slot < end(); }

  // Follows placeToken.
  HOST_DEVICE void placeQuery(int64_t step, int64_t i) const {
    const int64_t slot = firstAsking(step) + i;
    const int64_t token = slot < (step + 2) * walk_.block ? asker(slot) : -1;
    of(walk_.queries, step)[i] = token;
    if (token >= 0) of(walk_.idle)[token] = -1;
  }

  HOST_DEVICE void planStep(int64_t step) const {
    const int64_t start = step * walk_.block;
    const bool retires = start >= begin() && asker(start + 2 * walk_.block - 1) >= 0;
    *of(walk_.offsets, step) = firstAsking(step) - start;
    walk_.retiring[step * walk_.queries.batch + entry_] =
        retires ? std::clamp<int64_t>(end() - start, 0, walk_.block) : 0;
  }

  HOST_DEVICE void keep(int64_t i) const {
    const int64_t slot = (end() / walk_.block - 1) * walk_.block + i;
    of(walk_.kept)[i] = isOccupied(slot) ? slot : -1;
    if (i == 0) *of(walk_.length) = past_ + count_;
  }

 private:
  HOST_DEVICE int64_t* of(const View& view, int64_t row = 0) const { return view.at<int64_t>(entry_, 0, row); }

  // The occupied slots
  HOST_DEVICE int64_t begin() const { return past_ < walk_.block ? walk_.block : 0; }
  HOST_DEVICE int64_t end() const { return first_ + count_; }

  HOST_DEVICE int64_t firstAsking(int64_t step) const { return std::max(first_, (step + 1) * walk_.block); }

  // The token whose query has this slot, or −1.
  HOST_DEVICE int64_t asker(int64_t slot) const {
    if (slot < end()) return live_.position(entry_, slot - first_);
    if (count_ == 0 || walk_.pastLength.present()) return -1;
    const int64_t token = live_.position(entry_, count_ - 1) + 1 + slot - end();
    return token < live_.capacity ? token : -1;
  }

  const Selection& live_;
  const BlockWalk& walk_;
  const int64_t entry_, count_;
  int64_t past_, first_;  // The second is the first slot of this call.
};

}  // namespace attnpack
