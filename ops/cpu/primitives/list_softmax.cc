#include "ops/cpu/primitives/list_softmax.h"

namespace attnpack::cpu::ISA {

ListSoftmax::ListSoftmax(const Attention& a, const Rows& queries, [[maybe_unused]] const KeyTable& like,
                         Rounding rounding, Workspace space)
    : count_(queries.count),
      rounding_(rounding),
      keyBuffer_(space.take(kTile * padded(a.k.columns))),
      valueBuffer_(space.take(kTile * padded(a.v.columns))),
      logits_(space.take(kTile * kTile)),
      unrounded_(a, {0, 0, 0, queries.count}, logits_, nullptr, space) {
  unrounded_.readQueries(queries);
  if constexpr (kHasInt8) {
    if (!like.rounded || rounding == Rounding::kNever) return;
    int8_.emplace(a, unrounded_.queryLines(kListQueries), like.rounded->centre, space);
  }
}

bool ListSoftmax::suit([[maybe_unused]] const KeyTable& table, [[maybe_unused]] const ListedKeys& keys) const {
  if constexpr (kHasInt8) return int8_ && int8_->suit(*table.rounded, keys);
  return false;
}

bool ListSoftmax::takesRounded(const KeyTable& table, const ListedKeys& keys) const {
  return int8_ && (rounding_ == Rounding::kAlways || suit(table, keys));
}

// In place if they are neighbours in memory.
Matrix ListSoftmax::gather(const KeyTable& table, const Rows& all, const ListedKeys& keys, float* buffer) const {
  const int64_t start = table.position(keys.rows[0]);
  bool adjacent = all.type == Type::kFloat32 && all.stride <= all.columns;
  for (int64_t i = 1; adjacent && i < keys.count; ++i) adjacent = table.position(keys.rows[i]) == start + i;
  if (adjacent) return asFloats(all.from(start, keys.count), true, buffer);

  const int64_t width = padded(all.columns);
  withFloats(all.type, all.data, [&, all = all](const auto* data) {
    for (int64_t i = 0; i < keys.count; ++i) {
      const auto* row = data + table.position(keys.rows[i]) * all.stride;
      for (int64_t c = 0; c < all.columns; c += kLanes) store(buffer + i * width + c, load(row + c, all.columns - c));
    }
  });
  return {buffer, width};
}

Matrix ListSoftmax::score(const KeyTable& table, const ListedKeys& keys) {
  if constexpr (kHasInt8) {
    if (takesRounded(table, keys)) return int8_->score(*table.rounded, keys);
  }
  unrounded_.scoreOnly({gather(table, table.keys, keys, keyBuffer_), {}, keys.count});
  return {logits_, kTile};
}

void ListSoftmax::absorb(const KeyTable& table, const ListedKeys& keys) {
  if constexpr (kHasInt8) {
    if (!int8_) return absorbUnrounded(table, keys);
    for (int64_t first = 0; first < keys.count; first += Int8ListSoftmax::kMostKeys) {
      const ListedKeys part = keys.part(first, Int8ListSoftmax::kMostKeys);
      if (takesRounded(table, part)) {
        int8_->absorb(*table.rounded, part);
      } else {
        absorbUnrounded(table, part);
      }
    }
  } else {
    absorbUnrounded(table, keys);
  }
}

void ListSoftmax::absorbUnrounded(const KeyTable& table, const ListedKeys& keys) {
  for (int64_t first = 0; first < keys.count; first += kTile) {
    const ListedKeys part = keys.part(first, kTile);
    const auto adjust = [&](float* logits) {
      const Lines lines{logits, part.count, count_};
      if (part.logWeights) lines.update([&](Vec s, int64_t key, int64_t) { return s + part.logWeights[key]; });
      if (!part.hidden) return;
      lines.update([&](Vec s, int64_t key, int64_t lane) {
        return lanesWithBit(part.hidden[key], lane) ? splat(-kInfinity) : s;
      });
    };
    int64_t next[kTile];
    const int64_t nextCount = std::min(kTile, keys.count - first - part.count);
    for (int64_t i = 0; i < nextCount; ++i) next[i] = table.position(keys.rows[first + kTile + i]);
    const KeyTile tile{gather(table, table.keys, part, keyBuffer_), gather(table, table.values, part, valueBuffer_),
                       part.count};
    unrounded_.absorb(tile, adjust, {{table.keys.from(0, nextCount), next}, {table.values.from(0, nextCount), next}});
  }
}

void ListSoftmax::finish(const Rows& output, float* logSums) {
  if (int8_) unrounded_.merge(int8_->state(), kListQueries);
  unrounded_.writeOutput(output);
  for (int64_t i = 0; logSums && i < count_; ++i) logSums[i] = unrounded_.logSum(i);
}

}  // namespace attnpack::cpu::ISA
