// Reading selected tokens.
#pragma once

#include <algorithm>

#include "ops/cpu/host.h"
#include "ops/cpu/primitives/tiles.h"
#include "ops/native/primitives/tokens.h"

namespace attnpack::cpu::ISA {

// The points of one head of one entry.
struct HeadPoints {
  const Points& points;
  int64_t entry, head;

  // `plane` counts heads across entries.
  static HeadPoints of(const Points& points, int64_t plane) {
    return {points, plane / points.rows.heads, plane % points.rows.heads};
  }

  int64_t count() const { return points.selection.counts[entry]; }
  int64_t channels() const { return points.rows.columns; }
  int64_t position(int64_t rank) const { return points.selection.position(entry, rank); }
  Rows row(int64_t rank) const { return Rows::of(points.rows, entry, head, position(rank), 1); }

  // The rows to prefetch for up to `most` points from rank `first`.
  Rows upcoming(int64_t first, int64_t most) const {
    if (first >= count()) return {};
    return Rows::of(points.rows, entry, head, position(first), std::min(most, count() - first));
  }

  // `count` points from rank `first`, at every `step`-th rank: in place if they are consecutive rows, or else gathered
  // into `buffer`.
  Rows rows(int64_t first, int64_t count, int64_t step, float* buffer) const {
    if (position(first + (count - 1) * step) - position(first) == count - 1) {
      return Rows::of(points.rows, entry, head, position(first), count);
    }
    for (int64_t i = 0; i < count; ++i) readRows(row(first + i * step), buffer + i * padded(channels()), 0);
    return Rows::of(buffer, count, channels());
  }
};

inline float squaredDistance(const float* a, const float* b, int64_t channels) {
  Vec squares{};
  for (int64_t c = 0; c < channels; c += kLanes) {
    const Vec difference = load(a + c, channels - c) - load(b + c, channels - c);
    squares += difference * difference;
  }
  return sumOf(squares);
}

}  // namespace attnpack::cpu::ISA
