// Steps of the operators that fit a correction to the exact output of a few queries, the probes.
#pragma once

#include "ops/native/approximation.h"
#include "ops/native/matrices.h"

namespace attnpack {

// `count` evenly spaced points of each head.
inline View sample(const Matrices& m, const Points& points, int64_t count) {
  return KMeans{count, 0, {}}.run(m.backend, points, m.batch).centres;
}

// The same attention from other queries, into scratch memory.
inline Attention attendFrom(const Matrices& m, const View& queries, Attention a) {
  a.q = queries;
  a.output = m.zeros(queries.heads, queries.rows, a.v.columns);
  a.logSums = m.zeros(queries.heads, queries.rows, 1);
  m.backend.attend(a);
  return a;
}

// Exact attention never leaves the range of the values, but a correction can.
inline void clip(Backend& backend, const View& output, const Summary& values, const Padding& padding) {
  backend.clip(values.least, values.greatest, output, padding.exact);
}

}  // namespace attnpack
