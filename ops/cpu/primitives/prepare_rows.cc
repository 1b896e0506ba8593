#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/cache.h"
#include "ops/cpu/primitives/tiles.h"

namespace attnpack::cpu::ISA {
namespace {

// Both rows are padded with zeros to whole vectors.
void normRow(float* row, const float* weights, int64_t channels, float epsilon) {
  Vec squares{};
  for (int64_t c = 0; c < channels; c += kLanes) squares += load(row + c) * load(row + c);
  const float factor = 1 / std::sqrt(sumOf(squares) / static_cast<float>(channels) + epsilon);
  for (int64_t c = 0; c < channels; c += kLanes) store(row + c, load(row + c) * factor * load(weights + c));
}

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

void prepareRows(const Host& host, const CachedAttention& attention, const Norm& norm, int64_t firstEntry,
                 const View& from, const View& to) {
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
    float* weights = space.take(padded(from.columns));
    if (norm.weights.present()) readRows(Rows::of(norm.weights, 0, 0, 0, 1), weights, 0);
    for (int64_t token = first; token < std::min(first + kTile, from.rows); ++token) {
      if (pairs) {
        const int64_t position = attention.positionOf(firstEntry + entry, token);
        readRows(Rows::of(rotary.cos, 0, 0, position, 1), cos, 0);
        readRows(Rows::of(rotary.sin, 0, 0, position, 1), sin, 0);
      }
      for (int64_t head = 0; head < from.heads; ++head) {
        readRows(Rows::of(from, entry, head, token, 1), row, 0);
        if (norm.weights.present()) normRow(row, weights, from.columns, norm.epsilon);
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
