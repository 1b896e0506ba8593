#include "ops/cuda/primitives/kept_scores.h"
#include "ops/cuda/primitives/weights.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {
namespace {

using namespace kept;

// By a block, for a tile of queries and of value channels.
__device__ void attendTile(const Attention& a, const PairTest& test, const View& squares, const Plane& plane,
                           int64_t down, int64_t across) {
  __shared__ float weights[kTile][kTile + kSide];  // The padding puts a warp's two rows in different banks.
  Corner at{plane.entry, plane.head, down * kTile, 0};
  const Rows values = plane.rows(a.v);
  Tile sums{Lines::ofTile(down, a.q.rows), Lines::ofTile(across, a.v.columns)};
  float ownSquares[kOwn] = {};
  for (; at.key < a.k.rows && at.key < keyLimit(a, at.query + kTile - 1); at.key += kTile) {
    Tile scores;
    if (!scoreTile(a, test, at, scores)) continue;
    scores.forEachRow([&](int i, int64_t query) {
      scores.forEachIn(i, [&](int j, int64_t key) {
        const float weight = scores.own[i][j] < 0 ? 0 : scores.own[i][j];
        ownSquares[i] += weight * weight;
        weights[query - at.query][key - at.key] = weight;
      });
    });
    __syncthreads();
    const auto weight = [&](int64_t query, int64_t key) { return weights[query - at.query][key]; };
    const auto value = [&](int64_t key, int64_t c) { return values[at.key + key][c]; };
    sums.add(multiplyTile(byRows(weight, sums.rows), byColumns(value, sums.columns), scores.columns.count));
  }
  sums.writeTo(plane.rows(a.output));
  sums.forEachRow([&](int i, int64_t query) {
    const float total = warpReduce<kSide>(ownSquares[i], Sum{});
    if (across == 0 && threadColumn() == 0 && query < a.q.rows) *plane.at(squares, query) = total;
  });
}

}  // namespace

void CudaWeights::attendRelu(const Attention& a, const PairTest& test, const View& squares) {
  forEachCell<kByBlock>(newGpu(), tilesOf(a.output), [=] __device__(Plane plane, int64_t down, int64_t across) {
    attendTile(a, test, squares, plane, down, across);
  });
}

}  // namespace attnpack::cuda
