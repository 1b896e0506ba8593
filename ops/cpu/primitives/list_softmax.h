// The running softmax of a few queries over lists of single keys.
#pragma once

#include <optional>

#include "ops/cpu/primitives/int8_lists.h"
#include "ops/cpu/primitives/query_tile.h"

namespace attnpack::cpu::ISA {

// Keys and values that a list refers to by number.
struct KeyTable {
  Rows keys, values;
  const int64_t* positions = nullptr;    // The row of each number; the same if null
  const RoundedRows* rounded = nullptr;  // By number. Null without int8.

  int64_t position(int64_t number) const { return positions ? positions[number] : number; }
  Rows key(int64_t number) const { return keys.from(position(number), 1); }
  Rows value(int64_t number) const { return values.from(position(number), 1); }
};

// When keys that have been rounded are taken so.
enum class Rounding { kNever, kWhereQuiet, kAlways };

class ListSoftmax {
 public:
  // Up to kListQueries queries. Every table that is given later must be rounded about the centre of `like`.
  ListSoftmax(const Attention& attention, const Rows& queries, const KeyTable& like, Rounding rounding,
              Workspace space);

  // Whether rounding leaves the logits with these keys close to what they should be.
  bool suit(const KeyTable& table, const ListedKeys& keys) const;

  // The capped logits of up to kTile keys, as a line for each. They last until the next call.
  Matrix score(const KeyTable& table, const ListedKeys& keys);

  void absorb(const KeyTable& table, const ListedKeys& keys);
  void absorbUnrounded(const KeyTable& table, const ListedKeys& keys);

  // Ends the softmax. `logSums`, if present, gets the logarithm of each row's denominator.
  void finish(const Rows& output, float* logSums = nullptr);

 private:
  bool takesRounded(const KeyTable& table, const ListedKeys& keys) const;
  Matrix gather(const KeyTable& table, const Rows& all, const ListedKeys& keys, float* buffer) const;

  const int64_t count_;
  const Rounding rounding_;
  float* const keyBuffer_;
  float* const valueBuffer_;
  float* const logits_;
  QueryTile unrounded_;
  std::optional<Int8ListSoftmax> int8_;
};

// Which lanes of a vector have their bit set, where lane 0 has bit `first`.
inline Ints lanesWithBit(uint32_t bits, int64_t first) {
  const Bits ownBit = (Bits{} + 1) << __builtin_convertvector(laneNumbers(), Bits);
  return (ownBit & (bits >> first)) != 0;
}

}  // namespace attnpack::cpu::ISA
