// The indices for walking tokens a block at a time.
#include "ops/cuda/kernels/clusters.h"
#include "ops/cuda/kernels/planes.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {
namespace {

// One batch entry of a walk. Each method writes one element of its arrays.
class EntryWalk {
 public:
  __device__ EntryWalk(const Selection& live, const BlockWalk& walk, int64_t entry)
      : live_(live), walk_(walk), entry_(entry), count_(live.counts[entry]) {
    // The length is an input, so it may be anything.
    past_ = walk.pastLength.present() ? std::clamp<int64_t>(*of(walk.pastLength), 0, int64_t{1} << 62) : 0;
    first_ = walk.block + past_ % walk.block;
  }

  __device__ void placeToken(int64_t rank, bool exact) const {
    const int64_t token = live_.position(entry_, rank);
    of(walk_.slots)[token] = rank < count_ ? first_ + rank : -1;
    of(walk_.idle)[token] = exact ? -1 : token;
  }

  __device__ bool isOccupied(int64_t slot) const { return slot >= begin() && slot < end(); }

  // Follows placeToken.
  __device__ void placeQuery(int64_t step, int64_t i) const {
    const int64_t slot = firstAsking(step) + i;
    const int64_t token = slot < (step + 2) * walk_.block ? asker(slot) : -1;
    of(walk_.queries, step)[i] = token;
    if (token >= 0) of(walk_.idle)[token] = -1;
  }

  __device__ void planStep(int64_t step) const {
    const int64_t start = step * walk_.block;
    const bool retires = start >= begin() && asker(start + 2 * walk_.block - 1) >= 0;
    *of(walk_.offsets, step) = firstAsking(step) - start;
    walk_.retiring[step * walk_.queries.batch + entry_] =
        retires ? std::clamp<int64_t>(end() - start, 0, walk_.block) : 0;
  }

  __device__ void keep(int64_t i) const {
    const int64_t slot = (end() / walk_.block - 1) * walk_.block + i;
    of(walk_.kept)[i] = isOccupied(slot) ? slot : -1;
    if (i == 0) *of(walk_.length) = past_ + count_;
  }

 private:
  __device__ int64_t* of(const View& view, int64_t row = 0) const { return view.at<int64_t>(entry_, 0, row); }

  // The occupied slots
  __device__ int64_t begin() const { return past_ < walk_.block ? walk_.block : 0; }
  __device__ int64_t end() const { return first_ + count_; }

  __device__ int64_t firstAsking(int64_t step) const { return max(first_, (step + 1) * walk_.block); }

  // The token whose query has this slot, or −1.
  __device__ int64_t asker(int64_t slot) const {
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

}  // namespace

void CudaClusters::fillRange(int64_t* to, int64_t count, int64_t first, int64_t step) {
  forEach(newGpu(), count, [=] __device__(int64_t i) { to[i] = first + i * step; });
}

void CudaClusters::planWalk(const Padding& padding, const BlockWalk& walk) {
  const Gpu gpu = newGpu();
  // No array of the first kernel is longer than the slots.
  forEachCell(gpu, walk.occupied, [=] __device__(Plane plane, int64_t, int64_t i) {
    const EntryWalk one(padding.keys, walk, plane.entry);
    plane.at<bool>(walk.occupied)[i] = one.isOccupied(i);
    if (i < padding.keys.capacity) one.placeToken(i, padding.exact[plane.entry]);
    if (i < walk.queries.rows) one.planStep(i);
    if (i < walk.kept.columns) one.keep(i);
  });
  forEachCell(gpu, walk.queries, [=] __device__(Plane plane, int64_t step, int64_t i) {
    EntryWalk(padding.keys, walk, plane.entry).placeQuery(step, i);
  });
}

void CudaClusters::spreadByDistance(const View& table, const View& order, const View& offset, const View& bias) {
  const int64_t reach = std::min(table.columns, bias.columns);
  forEachCell<kByWarp>(newGpu(), {bias, bias.rows}, [=] __device__(Plane plane, int64_t i, int64_t) {
    const int64_t token = plane.at<int64_t>(order)[i], own = *plane.at<int64_t>(offset) + i;
    const Rows byDistance = plane.rows(table);
    float* row = plane.at(bias, i);
    for (int64_t j = laneIndex(); j < bias.columns; j += kWarp) {
      row[j] = token >= 0 && j <= own && own - j < reach ? byDistance(token, own - j) : 0;
    }
  });
}

}  // namespace attnpack::cuda
