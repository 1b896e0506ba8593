// A block's tile of scores, for the pairs that padding, causality and a PairTest keep.
#pragma once

#include "ops/cuda/elements.h"
#include "ops/cuda/gpu.h"
#include "ops/native/primitives/weights.h"

namespace attnpack::cuda::kept {

// The threads form a square, and each holds kOwn × kOwn elements of a tile, kSide apart.
inline constexpr int kSide = 16, kOwn = 4, kTile = kSide * kOwn, kThreads = kSide * kSide;
using Own = float[kOwn][kOwn];

__device__ inline int ownRow(int i) { return threadIdx.x / kSide + kSide * i; }
__device__ inline int ownColumn(int j) { return threadIdx.x % kSide + kSide * j; }

// Calls body(i, j) for each of a thread's elements.
template <typename Body>
__device__ void forOwn(const Body& body) {
#pragma unroll
  for (int n = 0; n < kOwn * kOwn; ++n) body(n / kOwn, n % kOwn);
}

// [depth][line]. The spare column spreads the lines over the memory banks.
template <int kDepth>
using Stage = float[kDepth][kTile + 1];

template <int kDepth>
__device__ void addProducts(const Stage<kDepth>& left, const Stage<kDepth>& right, int64_t depth, Own& sums) {
  const int end = depth < kDepth ? int(depth) : kDepth;
  for (int k = 0; k < end; ++k)
    forOwn([&](int i, int j) { sums[i][j] += left[k][ownRow(i)] * right[k][ownColumn(j)]; });
}

struct Corner {
  int64_t entry, head, query, key;
};

// Of the rows of x and y, from `column` on.
static __device__ inline void addPairProducts(const View& x, const View& y, const Corner& at, int64_t column,
                                              Own& sums) {
  __shared__ Stage<kSide> left, right;
  const int64_t keyHead = sharedHead(y, at.head, x.heads);
  for (; column < x.columns; column += kSide) {
    __syncthreads();
    const int k = ownColumn(0);
    for (int i = 0; i < kOwn && column + k < x.columns; ++i) {
      const int line = ownRow(i);
      left[k][line] = at.query + line < x.rows ? rowOf(x, at.entry, at.head, at.query + line)[column + k] : 0;
      right[k][line] = at.key + line < y.rows ? rowOf(y, at.entry, keyHead, at.key + line)[column + k] : 0;
    }
    __syncthreads();
    addProducts<kSide>(left, right, x.columns - column, sums);
  }
}

__device__ inline bool passes(const PairTest& test, const Corner& pair, float verdict) {
  if (!test.queries.present() || verdict > 0) return true;
  const float i = *test.queries.at<float>(pair.entry, pair.head, pair.query);
  const float j = *test.keys.at<float>(pair.entry, sharedHead(test.keys, pair.head, test.queries.heads), pair.key);
  return fabsf(i - j) <= test.reach || i < test.globals || j < test.globals;
}

// Pairs that are not kept get −∞. Tells whether the tile has any that are; if not, Q and K were not read.
static __device__ inline bool scoreTile(const Attention& a, const PairTest& test, const Corner& at, Own& scores) {
  Own verdicts = {}, products = {};
  if (test.queries.present()) addPairProducts(test.queries, test.keys, at, 1, verdicts);
  unsigned isKept = 0;
  forOwn([&](int i, int j) {
    const Corner pair{at.entry, at.head, at.query + ownRow(i), at.key + ownColumn(j)};
    const bool sees = pair.query < a.q.rows && pair.key < keyLimit(a, pair.query) && isLiveKey(a, at.entry, pair.key);
    isKept |= unsigned{sees && passes(test, pair, verdicts[i][j])} << (i * kOwn + j);
  });
  const bool any = __syncthreads_or(isKept);
  if (any) addPairProducts(a.q, a.k, at, 0, products);
  forOwn([&](int i, int j) {
    scores[i][j] = isKept >> (i * kOwn + j) & 1 ? a.logits.scale * products[i][j] : -kInfinity;
  });
  return any;
}

}  // namespace attnpack::cuda::kept
