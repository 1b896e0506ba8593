// The running softmax of a tile of queries.
//
// Everything is held transposed, with queries along the lanes. Keys and values are then read one scalar at a time, so
// they need no packing and may have any width, and the softmax needs no sums across lanes.
#pragma once

#include <cmath>
#include <optional>

#include "ops/cpu/primitives/int8.h"
#include "ops/cpu/primitives/logits.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {

// Up to kTile keys or landmarks, with their values.
struct KeyTile {
  Matrix keys, values;
  int64_t count;
};

// Memory that will be read soon, to fetch during the two products.
struct Upcoming {
  Ahead first{}, second{};
};

// It absorbs tiles of keys and of landmarks in any order.
class QueryTile {
 public:
  // `logits` and `buffer` have kTile lines each, and hold nothing between calls.
  QueryTile(const Attention& attention, const QueryRange& range, float* logits, float* buffer, Workspace& space);

  const QueryRange& range() const { return range_; }

  // Takes its queries from here, instead of from its range.
  void readQueries(const Rows& rows);

  void absorbKeys(const KeyTile& keys, const Tile& tile, const Upcoming& upcoming);
  // Returns false, having absorbed nothing, where float32 is faster or safer.
  bool tryInt8(const Int8Keys& keys);
  void absorbLandmarks(const KeyTile& landmarks, const float* logWeights, const Upcoming& upcoming);

  // Absorbs keys whose capped logits, a line for each key, are first changed by adjust(logits).
  template <typename Adjust>
  void absorb(const KeyTile& keys, const Adjust& adjust, const Upcoming& upcoming = {}) {
    scoreOnly(keys, upcoming.first);
    adjust(logits_);
    accumulate(keys, upcoming.second);
  }

  // Leaves the capped logits in the buffer, and absorbs nothing.
  void scoreOnly(const KeyTile& keys, const Ahead& upcoming = {}) {
    score(keys, upcoming);
    capLogits(a_.logits, keys.count, range_.count, logits_);
  }

  // The scaled queries, a line for each channel, with zeros up to `lanes`.
  const float* queryLines(int64_t lanes);

  // Absorbs what another softmax of the same queries has. Its lines have `lanes` lanes.
  void merge(const RunningSoftmax& other, int64_t lanes);

  // The logarithm of a row's denominator.
  float logSum(int64_t row) const { return top_[row] + std::log(sum_[row]); }

  // Whether keys no longer than `keyNorm` could get no weight in any row, given what has been absorbed.
  bool outweighs(const TileMap& map, const Tile& tile, float keyNorm);

  // These end the softmax. The first writes to the attention's outputs.
  void writeOutput();
  void writeOutput(const Rows& rows);

 private:
  void score(const KeyTile& keys, const Ahead& upcoming);
  void accumulate(const KeyTile& keys, const Ahead& upcoming);
  void clearSpareLanes(float* lines, int64_t channels, int64_t lanes = kTile) const;
  Vec weigh(int64_t lane, int64_t keys);

  const Attention& a_;
  const QueryRange range_;
  float* const queries_;   // A line for each channel
  float* const weighted_;  // A line for each value channel
  float* const logits_;    // A line for each key
  float* const buffer_;
  Quad* const quads_;
  std::optional<Int8Queries> int8_;  // Rounded when first needed
  alignas(Vec) float top_[kTile];
  alignas(Vec) float sum_[kTile] = {};
  bool hasQueries_ = false, started_ = false;
  float queryNorm_ = -1;  // Measured when first needed
};

inline Rows rowsOf(const View& view, const QueryRange& range) {
  return Rows::of(view, range.entry, range.head, range.first, range.count);
}

}  // namespace attnpack::cpu::ISA
