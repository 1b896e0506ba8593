#include "ops/cpu/primitives/kept_scores.h"

#include "ops/cpu/primitives/query_tile.h"

namespace attnpack::cpu::ISA {
namespace {

// A pair scored on its own costs about as much as this many in a whole tile.
constexpr int64_t kLonePairCost = 6;

QuerySet firstQueries(int64_t count) { return count >= kTile ? ~QuerySet{} : (QuerySet{1} << count) - 1; }

}  // namespace

KeptScores::KeptScores(const Attention& a, const PairTest& test, const QueryRange& range, Workspace& space)
    : a_(a),
      test_(test),
      range_(range),
      end_(keyLimit(a, range.first + range.count - 1)),
      queryLines_(space.take(padded(a.q.columns) * kTile)),
      tagLines_(space.take(padded(test.queries.columns) * kTile)),
      queryRows_(space.take(kTile * padded(a.q.columns))),
      keyBuffer_(space.take(kTile * padded(a.k.columns))),
      lines_(space.take(kTile * kTile)) {
  readColumns(rowsOf(a.q, range), queryLines_, a.logits.scale);
  readRows(rowsOf(a.q, range), queryRows_, padded(a.q.columns));
  if (test.queries.present()) readColumns(rowsOf(test.queries, range), tagLines_);
}

bool KeptScores::advance() {
  while ((first_ += kTile) < end_) {
    count_ = std::min(kTile, end_ - first_);
    const int64_t pairs = choosePairs();
    if (pairs == 0) continue;
    const Rows rows = tileOf(a_.k);
    const Matrix keys = asFloats(rows, rows.stride <= rows.columns, keyBuffer_);
    if (pairs * kLonePairCost <= count_ * padded(range_.count)) {
      scorePairs(keys);
    } else {
      const int64_t next = std::min(kTile, end_ - first_ - count_);
      multiply({Scalars::of(keys), {queryLines_, kTile}, lines_, kTile, count_, a_.q.columns, range_.count},
               rows.from(count_, next));
    }
    return true;
  }
  return false;
}

// Gives their number.
int64_t KeptScores::choosePairs() {
  const QuerySet all = firstQueries(range_.count);
  const int64_t limit = keyLimit(a_, range_.first);
  for (int64_t key = 0; key < count_; ++key) {
    const QuerySet tooEarly = firstQueries(std::max<int64_t>(first_ + key + 1 - limit, 0));
    kept_[key] = isLiveKey(a_, range_.entry, first_ + key) ? all & ~tooEarly : 0;
  }
  if (test_.queries.present()) applyTest();
  int64_t pairs = 0;
  for (int64_t key = 0; key < count_; ++key) pairs += __builtin_popcountll(kept_[key]);
  return pairs;
}

void KeptScores::applyTest() {
  const Rows rows = tileOf(test_.keys);
  const auto* tags = static_cast<const float*>(rows.data);
  multiply(
      {{tags + 1, rows.stride, 1}, {tagLines_ + kTile, kTile}, lines_, kTile, count_, rows.columns - 1, range_.count});
  const Vec reach = splat(test_.reach);
  QuerySet local = 0;
  for (int64_t lane = 0; lane < range_.count; lane += kLanes) {
    local |= lanesAbove(load(tagLines_ + lane), splat(test_.globals - 1)) << lane;
  }
  for (int64_t key = 0; key < count_; ++key) {
    const float place = tags[key * rows.stride];
    if (place < test_.globals) continue;
    QuerySet passed = ~local;
    for (int64_t lane = 0; lane < range_.count; lane += kLanes) {
      const Vec apart = load(tagLines_ + lane) - place;
      const Vec verdict = max(apart, -apart) <= reach ? splat(1) : load(lines_ + key * kTile + lane);
      passed |= lanesAbove(verdict, Vec{}) << lane;
    }
    kept_[key] &= passed;
  }
}

void KeptScores::scorePairs(Matrix keys) {
  const int64_t channels = a_.q.columns, stride = padded(channels);
  const float scale = a_.logits.scale;
  for (int64_t key = 0; key < count_; ++key) {
    const float* row = keys.data + key * keys.stride;
    forEachQuery(kept_[key], [&](int query) {
      Vec sum{};
      for (int64_t c = 0; c < channels; c += kLanes)
        sum += load(queryRows_ + query * stride + c) * load(row + c, channels - c);
      lines_[key * kTile + query] = scale * sumOf(sum);
    });
  }
}

}  // namespace attnpack::cpu::ISA
