// The scores of a tile of queries, for the pairs that padding, causality and a PairTest keep.
#pragma once

#include <algorithm>

#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/product.h"
#include "ops/native/primitives/weights.h"

namespace attnpack::cpu::ISA {

// A bit for each query of a tile.
using QuerySet = uint64_t;
static_assert(kTile == 64);

// Bit i is set if lane i of `x` is above `floor`, or is NaN.
inline QuerySet lanesAbove(Vec x, Vec floor) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(x, floor, _CMP_NLE_UQ);
#elif defined(__AVX2__)
  return _mm256_movemask_ps(_mm256_cmp_ps(x, floor, _CMP_NLE_UQ));
#elif defined(__SSE2__)
  return __builtin_ia32_movmskps(reinterpret_cast<Vec>(~(x <= floor)));
#else
  QuerySet set = 0;
  for (int i = 0; i < kLanes; ++i) set |= QuerySet{!(x[i] <= floor[i])} << i;
  return set;
#endif
}

template <typename Visit>
void forEachQuery(QuerySet set, const Visit& visit) {
  for (; set; set &= set - 1) visit(__builtin_ctzll(set));
}

class KeptScores {
 public:
  KeptScores(const Attention& attention, const PairTest& test, const QueryRange& range, Workspace& space);

  // Moves to the next tile of keys that has a kept pair, if there is one.
  bool advance();

  int64_t firstKey() const { return first_; }
  int64_t keys() const { return count_; }
  QuerySet kept(int64_t key) const { return kept_[key]; }
  // A line for each key. Only the lanes of kept pairs mean anything.
  float* lines() const { return lines_; }

  // The tile's rows of K, V or the key tags.
  Rows tileOf(const View& view) const {
    return Rows::of(view, range_.entry, sharedHead(a_, view, range_.head), first_, count_);
  }

 private:
  int64_t choosePairs();
  void applyTest();
  void scorePairs(Matrix keys);

  const Attention& a_;
  const PairTest& test_;
  const QueryRange range_;
  const int64_t end_;
  float* const queryLines_;  // A line for each channel
  float* const tagLines_;
  float* const queryRows_;
  float* const keyBuffer_;
  float* const lines_;
  int64_t first_ = -kTile, count_ = 0;
  QuerySet kept_[kTile];
};

// Calls task(range, workspace) for each tile of queries.
template <typename Task>
void forEachQueryTile(const Host& host, const Attention& a, const Task& task) {
  const int64_t heads = a.q.heads, tiles = ceilDiv(a.q.rows, kTile);
  const double cost = double(padded(std::min(a.q.rows, kTile))) * a.k.rows * (a.k.columns + a.v.columns);
  host.forEach(a.output.batch * heads * tiles, cost, [&](int64_t index, Workspace& space) {
    // Last tile first: under a causal mask it is the longest.
    const int64_t plane = index / tiles, first = (tiles - 1 - index % tiles) * kTile;
    task(QueryRange{plane / heads, plane % heads, first, std::min(kTile, a.q.rows - first)}, space);
  });
}

}  // namespace attnpack::cpu::ISA
