#include "ops/cpu/primitives/near_keys.h"

namespace attnpack::cpu::ISA {

PreparedKeys::PreparedKeys(Host& host, const Attention& a, const NearField& near)
    : a_(a), near_(near), tiles_(ceilDiv(a.k.rows, kSummedKeys)), width_(padded(a.k.columns)) {
  const int64_t heads = a.k.heads;
  const int64_t planes = a.output.batch * heads;
  if (!near.labels.present()) sums_ = host.array<float>(planes * (tiles_ + 1) * width_);
  if constexpr (kHasInt8) {
    if (gainsFromInt8(a)) rounded_ = host.array<RoundedRows>(planes);
  }

  for (int64_t plane = 0; rounded_ && plane < planes; ++plane) {
    const int64_t live = near.keys.counts[plane / heads];
    rounded_[plane] = RoundedRows::allocate(a, live, [&](int64_t quads) { return host.array<Quad>(quads); });
    // The first keys, since a causal query must not depend on later ones.
    const int64_t sample = std::min(live, kListQueries);
    const KeyTable table = tableOf(plane / heads, plane % heads);
    for (int64_t key = 0; key < sample; ++key) addRow(rounded_[plane].centre, table.key(key), 1 / float(sample));
  }

  // A task takes one tile of every head, since packed heads share their pages.
  const double cost = 2 * kReadCost * kSummedKeys * heads * (a.k.columns + a.v.columns);
  host.forEach(a.output.batch * tiles_, cost, [&](int64_t index, Workspace&) {
    const int64_t entry = index / tiles_;
    const int64_t tile = index % tiles_;
    const int64_t end = std::min((tile + 1) * kSummedKeys, near.keys.counts[entry]);
    for (int64_t head = 0; head < heads; ++head) {
      prepareTile(tableOf(entry, head), tile * kSummedKeys, end,
                  sums_ ? sumsOf(entry, head) + (tile + 1) * width_ : nullptr);
    }
  });

  for (int64_t plane = 0; sums_ && plane < planes; ++plane) {
    float* const sums = sumsOf(plane / heads, plane % heads);
    for (int64_t at = width_; at < (tiles_ + 1) * width_; ++at) sums[at] += sums[at - width_];
  }
}

void PreparedKeys::prepareTile(const KeyTable& table, int64_t first, int64_t end, float* sums) const {
  constexpr int64_t kAhead = 8;
  for (int64_t key = first; key < end; ++key) {
    if (key + kAhead < end) prefetch(table.key(key + kAhead), 0);
    if (sums) addRow(sums, table.key(key));
    if constexpr (kHasInt8) {
      if (!table.rounded) continue;
      if (key + kAhead < end) prefetch(table.value(key + kAhead), 0);
      table.rounded->round(key, table.key(key), table.value(key));
    }
  }
}

KeyTable PreparedKeys::tableOf(int64_t entry, int64_t head) const {
  const Selection& keys = near_.keys;
  return {Rows::of(a_.k, entry, head, 0, a_.k.rows), Rows::of(a_.v, entry, head, 0, a_.v.rows),
          keys.positions + entry * keys.capacity, rounded_ ? rounded_ + entry * a_.k.heads + head : nullptr};
}

float* PreparedKeys::sumsOf(int64_t entry, int64_t head) const {
  return sums_ ? sums_ + (entry * a_.k.heads + head) * (tiles_ + 1) * width_ : nullptr;
}

}  // namespace attnpack::cpu::ISA
