// Inverses and factors of small matrices, by fixed iterations of matrix products that portable bodies can follow.
#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/algebra.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

// A square matrix in working memory. Rows are padded with zeros to whole vectors.
struct Square {
  int64_t size, stride;
  float* data;

  Square(int64_t size, Workspace& space) : size(size), stride(padded(size)), data(space.take(size * stride)) {
    std::fill_n(data, size * stride, 0.f);
  }
  Square(const Rows& rows, Workspace& space) : Square(rows.count, space) { readRows(rows, data, stride); }

  float* operator[](int64_t row) const { return data + row * stride; }

  // to = rows · this
  void apply(const float* rows, int64_t count, float* to) const {
    multiply({Scalars::of({rows, stride}), {data, stride}, to, stride, count, size, size});
  }
  void setProduct(const Square& a, const Square& b) const { b.apply(a.data, size, data); }

  // this = factor · from + diagonal · I
  void setScaled(const Square& from, float factor, float diagonal = 0) const {
    for (int64_t i = 0; i < size * stride; i += kLanes) store(data + i, load(from.data + i) * factor);
    for (int64_t i = 0; i < size; ++i) (*this)[i][i] += diagonal;
  }

  void subtractOuterProduct(const float* column, const float* row) const {
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t c = 0; c < stride; c += kLanes)
        store((*this)[i] + c, load((*this)[i] + c) - column[i] * load(row + c));
    }
  }

  float trace() const {
    float sum = 0;
    for (int64_t i = 0; i < size; ++i) sum += (*this)[i][i];
    return sum;
  }

  float largestAbsoluteSum(bool ofColumns) const {
    float largest = 0;
    for (int64_t i = 0; i < size; ++i) {
      float sum = 0;
      for (int64_t j = 0; j < size; ++j) sum += std::abs(ofColumns ? (*this)[j][i] : (*this)[i][j]);
      largest = std::max(largest, sum);
    }
    return largest;
  }

  float dot(const float* a, const float* b) const {
    Vec sum{};
    for (int64_t c = 0; c < stride; c += kLanes) sum += load(a + c) * load(b + c);
    return sumOf(sum);
  }
};

void startInverse(const Square& a, bool definite, const Square& z) {
  const float norm = a.largestAbsoluteSum(false);
  if (definite) return z.setScaled(z, 0, 1 / norm);
  const float divisor = std::max(norm * a.largestAbsoluteSum(true), kLeastNormProduct);
  for (int64_t i = 0; i < a.size; ++i) {
    for (int64_t j = 0; j < a.size; ++j) z[i][j] = a[j][i] / divisor;
  }
}

// In a high power of a matrix, every row is a multiple of the leading left eigenvector. Overwrites both arguments.
float* leadingRow(Square power, Square spare) {
  for (int squarings = 0;; ++squarings) {
    if (squarings % kSquaringsPerScaling == 0) power.setScaled(power, 1 / power.trace());
    if (squarings == kSquarings) break;
    spare.setProduct(power, power);
    std::swap(power, spare);
  }
  int64_t best = 0;
  for (int64_t i = 1; i < power.size; ++i) best = power[i][i] > power[best][best] ? i : best;
  return power[best];
}

}  // namespace

void CpuAlgebra::pseudoInverse(const View& matrix, bool definite, int64_t steps, const View& inverse) {
  const int64_t size = inverse.rows;
  newHost().forEach(inverse.batch * inverse.heads, 4. * steps * size * size * size,
                    [&](int64_t index, Workspace& space) {
                      const ResultPlane plane = ResultPlane::of(inverse, index);
                      const Square a(plane.rows(matrix), space), z(size, space), az(size, space), factor(size, space),
                          next(size, space);
                      startInverse(a, definite, z);
                      for (int64_t step = 0; step < steps; ++step) {
                        az.setProduct(a, z);
                        factor.setScaled(az, -1, 7);
                        for (const float diagonal : {15.f, 13.f}) {
                          next.setProduct(az, factor);
                          factor.setScaled(next, -1, diagonal);
                        }
                        next.setProduct(z, factor);
                        z.setScaled(next, 0.25f);
                      }
                      writeRows(z.data, z.stride, plane.rows(inverse));
                    });
}

void CpuAlgebra::factorise(const View& gram, const View& metric, const View& directions, const View& loadings) {
  if (directions.empty()) return;
  const int64_t size = gram.rows, rank = directions.rows;
  const double cost = double(rank) * kSquarings * size * size * size;
  newHost().forEach(directions.batch * directions.heads, cost, [&](int64_t index, Workspace& space) {
    const ResultPlane plane = ResultPlane::of(directions, index);
    const Square rest(plane.rows(gram), space), unexplained(size, space), power(size, space), spare(size, space);
    float *direction = space.take(rest.stride), *loading = space.take(rest.stride);
    unexplained.setScaled(unexplained, 0, 1);
    const float floor = kLeastEnergy * rest.trace();
    for (int64_t r = 0; r < rank; ++r) {
      if (metric.present()) {
        readRows(plane.rows(metric), spare.data, spare.stride);
        power.setProduct(rest, spare);
      } else {
        power.setScaled(rest, 1);
      }
      float* a = leadingRow(power, spare);
      rest.apply(a, 1, loading);
      const float energy = rest.dot(a, loading);
      if (!(energy > floor * rest.dot(a, a))) return;
      for (int64_t c = 0; c < size; ++c) a[c] /= std::sqrt(energy);
      rest.apply(a, 1, loading);
      unexplained.apply(a, 1, direction);
      rest.subtractOuterProduct(loading, loading);
      unexplained.subtractOuterProduct(loading, direction);
      writeRows(direction, 0, plane.rows(directions, r, 1));
      writeRows(loading, 0, plane.rows(loadings, r, 1));
    }
  });
}

}  // namespace attnpack::cpu::ISA
