// The indices for walking tokens a block at a time.
#include <algorithm>

#include "ops/cpu/primitives/clusters.h"
#include "ops/cpu/primitives/tiles.h"
#include "ops/native/primitives/entry_walk.h"

namespace attnpack::cpu::ISA {

void CpuClusters::fillRange(int64_t* to, int64_t count, int64_t first, int64_t step) {
  for (int64_t i = 0; i < count; ++i) to[i] = first + i * step;
}

void CpuClusters::planWalk(const Padding& padding, const BlockWalk& walk) {
  newHost().forEach(walk.occupied.batch, kReadCost * walk.occupied.columns, [&](int64_t entry, Workspace&) {
    const EntryWalk one(padding.keys, walk, entry);
    bool* occupied = walk.occupied.at<bool>(entry, 0);
    for (int64_t slot = 0; slot < walk.occupied.columns; ++slot) occupied[slot] = one.isOccupied(slot);
    for (int64_t rank = 0; rank < padding.keys.capacity; ++rank) one.placeToken(rank, padding.exact[entry]);
    for (int64_t step = 0; step < walk.queries.rows; ++step) {
      one.planStep(step);
      for (int64_t i = 0; i < walk.queries.columns; ++i) one.placeQuery(step, i);
    }
    for (int64_t i = 0; i < walk.kept.columns; ++i) one.keep(i);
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
