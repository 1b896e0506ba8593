// Moves tiles between tensors of any type and stride, and float32 working memory.
#pragma once

#include "ops/cpu/host.h"
#include "ops/cpu/primitives/elements.h"

namespace attnpack::cpu::ISA {

// Tokens in a tile. A *line* is this many floats, one for each token.
inline constexpr int64_t kTile = 64;

// Consecutive rows of one head of a view.
struct Rows {
  void* data;
  Type type;
  int64_t stride, count, columns;

  static Rows of(const View& view, int64_t entry, int64_t head, int64_t first, int64_t count) {
    return {view.at(entry, head, first), view.type, view.rowStride, count, view.columns};
  }
  static Rows of(float* data, int64_t count, int64_t columns) {
    return {data, Type::kFloat32, padded(columns), count, columns};
  }

  Rows from(int64_t first, int64_t rows) const {
    return {static_cast<char*>(data) + first * stride * sizeOf(type), type, stride, rows, columns};
  }
};

inline constexpr int64_t kLookAhead = 32;  // Rows to prefetch in a pass that does little else

[[gnu::always_inline]] inline void prefetch(const Rows& rows, int64_t row) {
  const int64_t size = sizeOf(rows.type);
  const char* start = static_cast<const char*>(rows.data) + row * rows.stride * size;
  // A row that starts inside a cache line reaches into one more.
  const int64_t bytes = rows.columns * size + int64_t(reinterpret_cast<uintptr_t>(start) % kCacheLine);
  for (int64_t offset = 0; offset < bytes; offset += kCacheLine) __builtin_prefetch(start + offset, 0, 2);
}

struct Matrix {
  const float* data;
  int64_t stride;
};

// Copies rows, padding each with zeros to whole vectors.
Matrix readRows(const Rows& rows, float* to, int64_t stride);
void writeRows(const float* from, int64_t stride, const Rows& rows);

// Between rows of one type and shape.
inline void copyRows(const Rows& from, const Rows& to) {
  const int64_t bytes = from.columns * sizeOf(from.type);
  if (from.stride == from.columns && to.stride == to.columns) {
    std::memcpy(to.data, from.data, from.count * bytes);
    return;
  }
  for (int64_t row = 0; row < from.count; ++row) std::memcpy(to.from(row, 1).data, from.from(row, 1).data, bytes);
}

// The rows in place if they are float32 and `usable` as they lie, or else a padded copy in `buffer`.
inline Matrix asFloats(const Rows& rows, bool usable, float* buffer) {
  if (usable && rows.type == Type::kFloat32) return {static_cast<const float*>(rows.data), rows.stride};
  return readRows(rows, buffer, padded(rows.columns));
}

// Makes line c from column c of at most kTile rows, as (x − origin[c]) · scale. Needs room for padded(columns) lines.
// Spare lanes repeat the last row.
void readColumns(const Rows& rows, float* lines, float scale = 1, const float* origin = nullptr);
void writeColumns(const float* lines, const Rows& rows);

// The largest Euclidean norm of a row, ignoring NaN.
float largestNorm(const Rows& rows);

}  // namespace attnpack::cpu::ISA
