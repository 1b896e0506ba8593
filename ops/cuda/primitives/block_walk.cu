// The indices for walking tokens a block at a time.
#include "ops/cuda/primitives/clusters.h"
#include "ops/cuda/primitives/planes.h"
#include "ops/cuda/reductions.h"
#include "ops/native/primitives/entry_walk.h"

namespace attnpack::cuda {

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
