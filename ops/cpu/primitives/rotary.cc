#include <algorithm>

#include "ops/cpu/primitives/cache.h"
#include "ops/cpu/primitives/tiles.h"

namespace attnpack::cpu::ISA {
namespace {

// Pair i is x[i · kStep] and y[i · kStep].
template <int64_t kStep>
void turnPairs(float* x, float* y, const float* cos, const float* sin, int64_t pairs) {
  for (int64_t i = 0; i < pairs; ++i) {
    const float first = x[i * kStep];
    const float second = y[i * kStep];
    x[i * kStep] = first * cos[i] - second * sin[i];
    y[i * kStep] = second * cos[i] + first * sin[i];
  }
}

}  // namespace

void rotateRows(const Host& host, const CachedAttention& attention, int64_t firstEntry, const View& from,
                const View& to) {
  const Rotary& rotary = attention.rotary;
  const int64_t pairs = rotary.cos.columns;
  const int64_t tiles = ceilDiv(from.rows, kTile);
  const double cost = 2 * kReadCost * std::min(from.rows, kTile) * from.heads * from.columns;
  host.forEach(from.batch * tiles, cost, [&](int64_t task, Workspace& space) {
    const int64_t entry = task / tiles;
    const int64_t first = task % tiles * kTile;
    float* row = space.take(padded(from.columns));
    float* cos = space.take(padded(pairs));
    float* sin = space.take(padded(pairs));
    for (int64_t token = first; token < std::min(first + kTile, from.rows); ++token) {
      const int64_t position = attention.positionOf(firstEntry + entry, token);
      readRows(Rows::of(rotary.cos, 0, 0, position, 1), cos, 0);
      readRows(Rows::of(rotary.sin, 0, 0, position, 1), sin, 0);
      for (int64_t head = 0; head < from.heads; ++head) {
        readRows(Rows::of(from, entry, head, token, 1), row, 0);
        if (rotary.interleaved) {
          turnPairs<2>(row, row + 1, cos, sin, pairs);
        } else {
          turnPairs<1>(row, row + pairs, cos, sin, pairs);
        }
        writeRows(row, 0, Rows::of(to, entry, head, token, 1));
      }
    }
  });
}

}  // namespace attnpack::cpu::ISA
