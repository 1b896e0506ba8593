// Products that a warp or a block computes together. A matrix is anything that can be called with a row and a column.
#pragma once

#include "ops/cuda/primitives/planes.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {

// Σ term(i) for i below `count`, by a warp.
template <typename Term>
__device__ float warpSum(int64_t count, const Term& term) {
  float sum = 0;
  for (int64_t i = laneIndex(); i < count; i += kWarp) sum += term(i);
  return warpReduce(sum, Sum{});
}

__device__ inline float warpSquaredNorm(const Rows& rows, int64_t row, int64_t columns) {
  return warpSum(columns, [&](int64_t c) { return rows(row, c) * rows(row, c); });
}

// to = weights · matrix, by a block. It begins and ends with a barrier.
template <typename Matrix>
__device__ void combineRows(const float* weights, const Matrix& matrix, int64_t rows, int64_t columns, float* to) {
  __syncthreads();
  for (int64_t c = threadIdx.x; c < columns; c += kByBlock) {
    float sum = 0;
    for (int64_t r = 0; r < rows; ++r) sum += weights[r] * matrix(r, c);
    to[c] = sum;
  }
  __syncthreads();
}

// A block computes a tile of 64 × 64 products. Its threads form a square, and each has every 16th row and column.
inline constexpr int kTile = 64, kSide = 16, kOwn = kTile / kSide;
static_assert(kSide * kSide == kByBlock);

__device__ inline int threadRow() { return threadIdx.x / kSide; }
__device__ inline int threadColumn() { return threadIdx.x % kSide; }

inline Cells tilesOf(const Cells& cells) {
  return {cells.batch, cells.heads, ceilDiv(cells.rows, kTile), ceilDiv(cells.columns, kTile)};
}

// Up to a tile of the rows or columns of a matrix.
struct Lines {
  int64_t first;
  int count;

  __device__ static Lines from(int64_t first, int64_t end) {
    return {first, static_cast<int>(std::clamp<int64_t>(end - first, 0, +kTile))};
  }
  __device__ static Lines ofTile(int64_t tile, int64_t end) { return from(tile * kTile, end); }
};

// 16 steps of depth of a factor. A thread's four lines lie together, so it stores and loads them as one vector. The
// padding keeps stores along the depth in different banks.
using Slab = float4[kSide][kSide + 1];

template <typename Matrix>
struct Factor {
  Matrix matrix;
  Lines lines;
  bool linesAreRows;

  // Neighbouring threads read neighbouring columns.
  __device__ int line() const { return linesAreRows ? threadRow() : threadColumn(); }
  __device__ int step() const { return linesAreRows ? threadColumn() : threadRow(); }

  __device__ float4 fetch(int64_t start, int64_t depth) const {
    const int64_t k = start + step();
    float x[kOwn] = {};
#pragma unroll
    for (int i = 0; i < kOwn; ++i) {
      const int own = line() + i * kSide;
      const int64_t at = lines.first + own;
      if (own < lines.count && k < depth) x[i] = matrix(linesAreRows ? at : k, linesAreRows ? k : at);
    }
    return {x[0], x[1], x[2], x[3]};
  }
};

template <typename Matrix>
__device__ Factor<Matrix> byRows(const Matrix& matrix, Lines lines) {
  return {matrix, lines, true};
}
template <typename Matrix>
__device__ Factor<Matrix> byColumns(const Matrix& matrix, Lines lines) {
  return {matrix, lines, false};
}

// One thread's part of a tile.
struct Tile {
  Lines rows, columns;
  float own[kOwn][kOwn] = {};

  // Calls visit(i, row) for this thread's rows, also those past the end. All threads of a row are in one half-warp.
  template <typename Visit>
  __device__ void forEachRow(const Visit& visit) const {
#pragma unroll
    for (int i = 0; i < kOwn; ++i) visit(i, rows.first + threadRow() + i * kSide);
  }
  // Calls visit(j, column) for the columns that this thread has in its i-th row.
  template <typename Visit>
  __device__ void forEachIn(int i, const Visit& visit) const {
#pragma unroll
    for (int j = 0; j < kOwn; ++j) {
      const int column = threadColumn() + j * kSide;
      if (threadRow() + i * kSide < rows.count && column < columns.count) visit(j, columns.first + column);
    }
  }
  // Calls visit(row, column, value).
  template <typename Visit>
  __device__ void forEach(const Visit& visit) const {
    forEachRow(
        [&](int i, int64_t row) { forEachIn(i, [&](int j, int64_t column) { visit(row, column, own[i][j]); }); });
  }

  __device__ void add(const Tile& other) {
    forEachRow([&](int i, int64_t) { forEachIn(i, [&](int j, int64_t) { own[i][j] += other.own[i][j]; }); });
  }
  __device__ void writeTo(const Rows& to) const {
    forEach([&](int64_t row, int64_t column, float x) { to[row].set(column, x); });
  }
};

// Outside the template, so that all products of a kernel use the same shared memory.
static __device__ inline Slab* slabs() {
  __shared__ Slab both[2];
  return both;
}

// The dot products of the lines of `a` with those of `b`. Unless `depth` is 0, it reads them before its last barrier.
template <typename A, typename B>
__device__ Tile multiplyTile(const Factor<A>& a, const Factor<B>& b, int64_t depth) {
  Slab &left = slabs()[0], &right = slabs()[1];
  Tile tile{a.lines, b.lines};
  float4 nextLeft = a.fetch(0, depth), nextRight = b.fetch(0, depth);
  for (int64_t start = 0; start < depth; start += kSide) {
    __syncthreads();
    left[a.step()][a.line()] = nextLeft;
    right[b.step()][b.line()] = nextRight;
    __syncthreads();
    // These loads are in flight during the arithmetic.
    nextLeft = a.fetch(start + kSide, depth);
    nextRight = b.fetch(start + kSide, depth);
    if (threadRow() >= a.lines.count || threadColumn() >= b.lines.count) continue;
#pragma unroll
    for (int k = 0; k < kSide; ++k) {
      const float4 x = left[k][threadRow()], y = right[k][threadColumn()];
      const auto add = [&](float* sums, float factor) {
        sums[0] += factor * y.x, sums[1] += factor * y.y, sums[2] += factor * y.z, sums[3] += factor * y.w;
      };
      add(tile.own[0], x.x), add(tile.own[1], x.y), add(tile.own[2], x.z), add(tile.own[3], x.w);
    }
  }
  return tile;
}

}  // namespace attnpack::cuda
