// Turns a tile of scale · q · k into logits.
#pragma once

#include "ops/cpu/primitives/tile_map.h"

namespace attnpack::cpu::ISA {

// Which tokens lie along a line of a tile. The others have one line each.
enum class Lanes { kQueries, kKeys };

struct Lines {
  float* data;
  int64_t count, lanes;

  // Replaces each vector by change(vector, line, first lane).
  template <typename Change>
  void update(Change change) const {
    for (int64_t line = 0; line < count; ++line) {
      for (int64_t lane = 0; lane < lanes; lane += kLanes) {
        float* at = data + line * kTile + lane;
        store(at, change(load(at), line, lane));
      }
    }
  }
};

// `buffer` has room for kTile lines.
void finishLogits(const LogitRules& rules, const Tile& tile, Lanes lanes, float* lines, float* buffer);

// Only the soft cap, with a line for each key.
void capLogits(const LogitRules& rules, int64_t keys, int64_t queries, float* lines);

// What to subtract from logits before exp. A row that has seen only −∞ must not compute ∞ − ∞.
inline Vec softmaxShift(Vec top) { return top == -kInfinity ? Vec{} : top; }

// A weighted sum of values over the sum of the weights, given its inverse, which is infinite for an empty row.
inline Vec normalise(Vec weighted, Vec inverseSum, bool emptyRowsAreNan) {
  return inverseSum == kInfinity ? splat(emptyRowsAreNan ? __builtin_nanf("") : 0) : weighted * inverseSum;
}

}  // namespace attnpack::cpu::ISA
