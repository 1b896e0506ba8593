// Turns a tile of scale · q · k into logits.
#pragma once

#include "ops/cpu/kernels/tile_map.h"

namespace attnpack::cpu::ISA {

// Which tokens lie along a line of a tile. The others have one line each.
enum class Lanes { kQueries, kKeys };

// `buffer` has room for kTile lines.
void finishLogits(const LogitRules& rules, const Tile& tile, Lanes lanes, float* lines, float* buffer);

// The same for `count` lines of landmarks, each with `queries` lanes.
void finishLandmarkLogits(const LogitRules& rules, const float* logWeights, int64_t count, int64_t queries,
                          float* lines);

// What to subtract from logits before exp. A row that has seen only −∞ must not compute ∞ − ∞.
inline Vec softmaxShift(Vec top) { return top == -kInfinity ? Vec{} : top; }

// A weighted sum of values over the sum of the weights, given its inverse, which is infinite for an empty row.
inline Vec normalise(Vec weighted, Vec inverseSum, bool emptyRowsAreNan) {
  return inverseSum == kInfinity ? splat(emptyRowsAreNan ? __builtin_nanf("") : 0) : weighted * inverseSum;
}

}  // namespace attnpack::cpu::ISA
