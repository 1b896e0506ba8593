// The one matrix product that all primitives use.
#pragma once

#include "ops/cpu/primitives/tiles.h"

namespace attnpack::cpu::ISA {

// Read one element at a time, so it needs no packing and transposes for free.
struct Scalars {
  const float* data;
  int64_t rowStride, depthStride;

  static Scalars of(Matrix m) { return {m.data, m.stride, 1}; }
  static Scalars transposeOf(Matrix m) { return {m.data, 1, m.stride}; }
};

// C[rows, columns] = A[rows, depth] · B[depth, columns]. Rows of B and C must have room for whole vectors.
struct Product {
  Scalars a;
  Matrix b;
  float* c;
  int64_t cStride;
  int64_t rows, depth, columns;
  bool accumulate = false;              // Adds to C…
  const float* columnScales = nullptr;  // …after scaling its columns by these.
};

// Rows that will be read soon: `rows.count` of them, at `positions` or else from the first.
struct Ahead {
  Ahead(const Rows& rows = {}, const int64_t* positions = nullptr) : rows(rows), positions(positions) {}

  Rows rows;
  const int64_t* positions;
};

// Meanwhile brings `upcoming` into the cache, a little at a time.
void multiply(const Product& product, const Ahead& upcoming = {});

}  // namespace attnpack::cpu::ISA
