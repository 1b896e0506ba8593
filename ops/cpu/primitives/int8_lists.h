// Attention to lists of single keys, with both products in 8-bit integers.
//
// The arithmetic is that of int8.h. But any keys may meet in a list, so each is rounded as a row of its own, and all
// share one centre.
#pragma once

#include "ops/cpu/primitives/int8.h"

namespace attnpack::cpu::ISA {

// The queries that walk a list together. Each has a bit in a uint32_t.
inline constexpr int64_t kListQueries = 32;

struct RowScales {
  float keyStep;                  // NaN if the key or its value is not finite
  float keyNorm;                  // Infinite if the row should stay in float32
  float valueGain, logValueStep;  // The inverse of the value's step, and the step's base-2 logarithm
};

// Keys and values of one head.
struct RoundedRows {
  int64_t keyQuads, valueQuads;  // In a row
  float* centre;
  Quad* keys;    // Less the centre, each byte raised by 128
  Quad* values;  // In the order that interleaving four rows undoes
  RowScales* scales;

  // take(count) gives room for that many quads.
  template <typename Take>
  static RoundedRows allocate(const Attention& a, int64_t rows, const Take& take) {
    const int64_t keyQuads = padded(a.k.columns) / 4;
    const int64_t valueQuads = padded(ceilDiv(a.v.columns, 4));
    return {keyQuads,
            valueQuads,
            reinterpret_cast<float*>(take(padded(a.k.columns))),
            take(rows * keyQuads),
            take(rows * valueQuads),
            reinterpret_cast<RowScales*>(take(rows * int64_t{sizeof(RowScales) / sizeof(Quad)}))};
  }

  // Each is one row. The centre must have been set.
  void round(int64_t row, const Rows& key, const Rows& value) const;
};

// Some keys of a list, by their rows.
struct ListedKeys {
  const int32_t* rows;
  int64_t count;
  const float* logWeights = nullptr;  // If present, added to each key's logits
  const uint32_t* hidden = nullptr;   // If present, the queries from which each key is hidden

  ListedKeys part(int64_t first, int64_t most) const {
    return {rows + first, std::min(most, count - first), logWeights ? logWeights + first : nullptr,
            hidden ? hidden + first : nullptr};
  }
};

class Int8ListSoftmax {
 public:
  static constexpr int64_t kMostKeys = 128;  // In one step

  // `lines` has one of kTile lanes for each channel, with the scale applied. All keys must have this `centre`.
  Int8ListSoftmax(const Attention& attention, const float* lines, const float* centre, Workspace& space);

  // Whether rounding leaves the logits with these keys close to what they should be.
  bool suit(const RoundedRows& table, const ListedKeys& keys) const;

  // The capped logits, as a line for each key.
  Matrix score(const RoundedRows& table, const ListedKeys& keys);

  void absorb(const RoundedRows& table, const ListedKeys& keys);

  // Its lines have kListQueries lanes.
  RunningSoftmax state() { return {top_, sum_, weighted_}; }

 private:
  template <typename Finish>
  void multiplyKeys(const RoundedRows& table, const ListedKeys& keys, Finish finish) const;
  void scoreForWeights(const RoundedRows& table, const ListedKeys& keys, float* origin, float* top);
  void interleaveValues(const RoundedRows& table, const ListedKeys& keys);

  const Attention& a_;
  Quad* const queries_;                        // A line for every four channels
  float* const logits_;                        // A line for each key
  Quad* const weights_;                        // A line for every four keys
  Quad* const values_;                         // For every four keys, a quad for each channel
  float* const weighted_;                      // A line for each value channel
  alignas(Vec) int32_t starts_[kListQueries];  // What cancels the 128 in each byte of a key
  alignas(Vec) float steps_[kListQueries], origin_[kListQueries], top_[kListQueries], sum_[kListQueries] = {};
  float largestStep_, largestNorm_;
};

}  // namespace attnpack::cpu::ISA
