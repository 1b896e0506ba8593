#include <algorithm>

#include "ops/cpu/primitives/points.h"
#include "ops/cpu/primitives/pruning.h"

namespace attnpack::cpu::ISA {
namespace {

// Up to kTile points from rank `first`. Past the live ones positions start again, so a run must be checked throughout.
Rows rankedRows(const HeadPoints& points, int64_t first, int64_t count, float* buffer) {
  int64_t run = 1;
  while (run < count && points.position(first + run) == points.position(first) + run) ++run;
  if (run == count) return points.rows(first, count, 1, buffer);
  for (int64_t i = 0; i < count; ++i) readRows(points.row(first + i), buffer + i * padded(points.channels()), 0);
  return Rows::of(buffer, count, points.channels());
}

}  // namespace

void CpuPruning::sortChannels(const Points& queries, const ChannelSorting& sorting, const View& orders) {
  const int64_t channels = orders.columns, width = padded(channels), bits = sorting.projections();
  const double cost = kReadCost * channels * (sorting.block * bits + channels);
  newHost().forEach(orders.batch * orders.heads * orders.rows, cost, [&](int64_t task, Workspace& space) {
    const HeadPoints points = HeadPoints::of(queries, task / orders.rows);
    const int64_t block = task % orders.rows, first = block * sorting.block;
    float *row = space.take(width), *sums = space.take(bits * width), *keys = space.take(channels);
    std::fill_n(sums, bits * width, 0.f);
    for (int64_t r = 0; r < std::min(sorting.block, points.count() - first); ++r) {
      readRows(points.row(first + r), row, 0);
      for (int64_t bit = 0; bit < bits; ++bit) {
        const float sign = sorting.sign(r, bit);
        float* sum = sums + bit * width;
        for (int64_t c = 0; c < width; c += kLanes) store(sum + c, load(sum + c) + sign * load(row + c));
      }
    }
    for (int64_t c = 0; c < channels; ++c) keys[c] = sorting.keyOf([&](int64_t bit) { return sums[bit * width + c]; });
    int64_t* order = orders.at<int64_t>(points.entry, points.head, block);
    for (int64_t c = 0; c < channels; ++c) order[sortedPlace(keys, channels, c)] = c;
  });
}

void CpuPruning::mergeChannels(const Points& from, int64_t firstRank, const ChannelGroups& groups, Merge merge,
                               const View& to) {
  const int64_t tiles = ceilDiv(to.rows, kTile), channels = from.rows.columns;
  newHost().forEach(to.batch * to.heads * tiles, 2 * kReadCost * kTile * channels, [&](int64_t task, Workspace& space) {
    const int64_t entry = task / tiles / to.heads, head = task / tiles % to.heads, first = task % tiles * kTile;
    const int64_t count = std::min(kTile, to.rows - first), size = kTile * padded(channels);
    float *buffer = space.take(size), *lines = space.take(size), *merged = space.take(size);
    const HeadPoints points{from, entry, head / (to.heads / from.rows.heads)};
    readColumns(rankedRows(points, firstRank + first, count, buffer), lines);
    for (int64_t group = 0; group < to.columns; ++group) {
      const Members members = groups.members(entry, head, group, merge);
      for (int64_t lane = 0; lane < count; lane += kLanes) {
        Vec sum{};
        for (int64_t m = 0; m < members.count; ++m) sum += load(lines + members.channels[m] * kTile + lane);
        store(merged + group * kTile + lane, sum * members.weight);
      }
    }
    writeColumns(merged, Rows::of(to, entry, head, first, count));
  });
}

void CpuPruning::restoreOrder(const View& ranked, const Selection& tokens, bool keepsOthers, const View& to) {
  newHost().forEach(to.batch * to.heads, 2 * kReadCost * to.rows * to.columns, [&](int64_t plane, Workspace& space) {
    const int64_t entry = plane / to.heads, head = plane % to.heads, live = tokens.counts[entry];
    float* row = space.take(padded(to.columns));
    for (int64_t rank = 0; live > 0 && rank < to.rows; ++rank) {
      if (rank < live || keepsOthers) {
        readRows(Rows::of(ranked, entry, head, rank, 1), row, 0);
      } else {
        std::fill_n(row, padded(to.columns), 0.f);
      }
      writeRows(row, 0, Rows::of(to, entry, head, tokens.position(entry, rank), 1));
    }
  });
}

}  // namespace attnpack::cpu::ISA
