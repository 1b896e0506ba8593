#include "ops/cpu/primitives/near_groups.h"

#include <cmath>

namespace attnpack::cpu::ISA {

NearGroups::NearGroups(const BlockBatch& batch, Workspace& space)
    : batch_(batch),
      count_(batch.a.landmarks.counts[batch.entry * batch.a.k.heads + batch.keyHead()]),
      labels_(batch.near.labels.at<int64_t>(batch.entry, batch.keyHead())),
      logSizes_(batch.a.landmarks.logWeights.at<float>(batch.entry, batch.keyHead())),
      sizes_(space.take<int32_t>(count_)),
      taken_(space.take<int32_t>(count_)),
      rows_(space.take<int32_t>(count_)),
      logWeights_(space.take(count_)) {
  const auto twice = [&](const View& view) {
    const int64_t width = padded(view.columns);
    float* const copy = space.take(2 * count_ * width);
    const Rows rows = Rows::of(view, batch.entry, batch.keyHead(), 0, count_);
    for (const int64_t first : {int64_t{0}, count_}) readRows(rows, copy + first * width, width);
    return Rows::of(copy, 2 * count_, view.columns);
  };
  table_.keys = twice(batch.a.landmarks.keys);
  table_.values = twice(batch.a.landmarks.values);

  std::fill_n(sizes_, count_, 0);
  for (int64_t key = 0; key < batch.liveKeys(); ++key) ++sizes_[labels_[key]];

  if (!batch.table.rounded) return;
  rounded_ = RoundedRows::allocate(batch.a, 2 * count_, [&](int64_t quads) { return space.take<Quad>(quads); });
  rounded_.centre = batch.table.rounded->centre;
  table_.rounded = &rounded_;
  for (int64_t group = 0; group < count_; ++group) round(group);
}

void NearGroups::round([[maybe_unused]] int64_t row) {
  if constexpr (kHasInt8) {
    if (table_.rounded) rounded_.round(row, table_.key(row), table_.value(row));
  }
}

ListedKeys NearGroups::remainder(const ListedKeys& listed, const uint32_t* choosers, int64_t lane) {
  const auto isOpen = [=](int64_t group) { return choosers[group] >> lane & 1; };
  const int64_t width = table_.values.stride;

  // The second row of a group first sums the values that are taken from it.
  std::fill_n(taken_, count_, 0);
  for (int64_t i = 0; i < listed.count; ++i) {
    const int64_t group = labels_[listed.rows[i]];
    if (isOpen(group)) continue;
    if (taken_[group]++ == 0) std::fill_n(valueAt(count_ + group), width, 0.f);
    addRow(valueAt(count_ + group), batch_.table.value(listed.rows[i]));
  }

  int64_t length = 0;
  for (int64_t group = 0; group < count_; ++group) {
    const int32_t left = sizes_[group] - taken_[group];
    if (isOpen(group) || left == 0) continue;
    const bool isWhole = taken_[group] == 0;
    rows_[length] = int32_t(isWhole ? group : count_ + group);
    logWeights_[length++] = isWhole ? logSizes_[group] : std::log(float(left));
    if (isWhole) continue;
    float* const value = valueAt(count_ + group);
    for (int64_t c = 0; c < width; c += kLanes) {
      const Vec mean = load(valueAt(group) + c);
      store(value + c, mean + (mean * float(taken_[group]) - load(value + c)) * (1 / float(left)));
    }
    round(count_ + group);
  }
  return {rows_, length, logWeights_};
}

}  // namespace attnpack::cpu::ISA
