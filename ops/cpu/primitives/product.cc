#include "ops/cpu/primitives/product.h"

#include <algorithm>
#include <array>

namespace attnpack::cpu::ISA {
namespace {

// The largest block of C that leaves registers for a row of B and an element of A.
constexpr int kBlockRows = 6, kBlockVectors = kRegisters / 8;

template <int Height, int Vectors>
void multiplyBlock(const Product& p, int64_t row, int64_t column) {
  const float* a = p.a.data + row * p.a.rowStride;
  const float* b = p.b.data + column;
  Vec sums[Height][Vectors] = {};
  for (int64_t k = 0; k < p.depth; ++k) {
#pragma GCC unroll 8
    for (int r = 0; r < Height; ++r) {
      const Vec x = splat(a[r * p.a.rowStride + k * p.a.depthStride]);
#pragma GCC unroll 8
      for (int v = 0; v < Vectors; ++v) sums[r][v] += x * load(b + k * p.b.stride + v * kLanes);
    }
  }

  float* c = p.c + row * p.cStride + column;
#pragma GCC unroll 8
  for (int v = 0; v < Vectors; ++v) {
    const Vec scale = p.columnScales ? load(p.columnScales + column + v * kLanes) : splat(1);
#pragma GCC unroll 8
    for (int r = 0; r < Height; ++r) {
      float* to = c + r * p.cStride + v * kLanes;
      store(to, p.accumulate ? load(to) * scale + sums[r][v] : sums[r][v]);
    }
  }
}

template <int... Index>
constexpr auto blockTable(std::integer_sequence<int, Index...>) {
  return std::array{multiplyBlock<Index / kBlockVectors + 1, Index % kBlockVectors + 1>...};
}
constexpr auto kBlocks = blockTable(std::make_integer_sequence<int, kBlockRows * kBlockVectors>{});

}  // namespace

void multiply(const Product& p, const Ahead& upcoming) {
  const int64_t blocks = ceilDiv(p.columns, kBlockVectors * kLanes) * ceilDiv(p.rows, kBlockRows);
  const int64_t share = ceilDiv(upcoming.rows.count, std::max<int64_t>(blocks, 1));
  int64_t fetched = 0;
  for (int64_t column = 0; column < p.columns; column += kBlockVectors * kLanes) {
    const int64_t vectors = std::min<int64_t>(kBlockVectors, vectorsFor(p.columns - column));
    for (int64_t row = 0; row < p.rows; row += kBlockRows) {
      const int64_t height = std::min<int64_t>(kBlockRows, p.rows - row);
      for (const int64_t end = std::min(fetched + share, upcoming.rows.count); fetched < end; ++fetched)
        prefetch(upcoming.rows, upcoming.positions ? upcoming.positions[fetched] : fetched);
      kBlocks[(height - 1) * kBlockVectors + vectors - 1](p, row, column);
    }
  }
}

}  // namespace attnpack::cpu::ISA
