// A block's tile of scores, for the pairs that padding, causality and a PairTest keep.
#pragma once

#include "ops/cuda/gpu.h"
#include "ops/cuda/primitives/products.h"
#include "ops/native/primitives/weights.h"

namespace attnpack::cuda::kept {

struct Corner {
  int64_t entry, head, query, key;
};

// Of the rows of x and y, from `column` on.
__device__ inline Tile pairProducts(const View& x, const View& y, const Corner& at, int64_t column) {
  const auto factor = [&](const View& view, int64_t first) {
    const Rows rows = Plane{at.entry, at.head, x.heads}.rows(view);
    return byRows([=](int64_t row, int64_t c) { return rows[row][column + c]; }, Lines::from(first, view.rows));
  };
  return multiplyTile(factor(x, at.query), factor(y, at.key), x.columns - column);
}

__device__ inline bool passes(const PairTest& test, const Corner& pair, float verdict) {
  if (!test.queries.present() || verdict > 0) return true;
  const float i = *test.queries.at<float>(pair.entry, pair.head, pair.query);
  const float j = *test.keys.at<float>(pair.entry, sharedHead(test.keys, pair.head, test.queries.heads), pair.key);
  return fabsf(i - j) <= test.reach || i < test.globals || j < test.globals;
}

// Pairs that are not kept get −∞. Tells whether the tile has any that are; if not, Q and K were not read.
__device__ inline bool scoreTile(const Attention& a, const PairTest& test, const Corner& at, Tile& scores) {
  scores = {Lines::from(at.query, a.q.rows), Lines::from(at.key, a.k.rows)};
  if (test.queries.present()) scores = pairProducts(test.queries, test.keys, at, 1);
  unsigned isKept = 0;
  scores.forEachRow([&](int i, int64_t query) {
    scores.forEachIn(i, [&](int j, int64_t key) {
      const bool sees = key < keyLimit(a, query) && isLiveKey(a, at.entry, key);
      isKept |= unsigned{sees && passes(test, {at.entry, at.head, query, key}, scores.own[i][j])} << (i * kOwn + j);
    });
  });
  const bool any = __syncthreads_or(isKept);
  if (any) scores = pairProducts(a.q, a.k, at, 0);
  scores.forEachRow([&](int i, int64_t) {
    scores.forEachIn(i, [&](int j, int64_t) {
      float& score = scores.own[i][j];
      score = isKept >> (i * kOwn + j) & 1 ? a.logits.scale * score : -kInfinity;
    });
  });
  return any;
}

}  // namespace attnpack::cuda::kept
