#include "ops/cuda/kernels/kept_scores.h"
#include "ops/cuda/kernels/weights.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {
namespace {

using namespace kept;

// A block for each tile of queries and of value channels.
__global__ void __launch_bounds__(kThreads) reluKernel(Attention a, PairTest test, View squares) {
  __shared__ Stage<kTile> weights, values;
  const int64_t tiles = ceilDiv(a.q.rows, kTile), slices = ceilDiv(a.v.columns, kTile);
  const int64_t channel = blockIdx.x % slices * kTile, plane = blockIdx.x / slices / tiles;
  Corner at{plane / a.q.heads, plane % a.q.heads, blockIdx.x / slices % tiles * kTile, 0};
  const int64_t valueHead = sharedHead(a.v, at.head, a.q.heads);

  Own sums = {};
  float ownSquares[kOwn] = {};
  for (; at.key < a.k.rows && at.key < keyLimit(a, at.query + kTile - 1); at.key += kTile) {
    Own scores;
    // Its barrier also ends the last round's reads.
    if (!scoreTile(a, test, at, scores)) continue;
    forOwn([&](int i, int j) {
      const float weight = scores[i][j] < 0 ? 0 : scores[i][j];
      ownSquares[i] += weight * weight;
      weights[ownColumn(j)][ownRow(i)] = weight;
      const int64_t key = at.key + ownRow(i), column = channel + ownColumn(j);
      values[ownRow(i)][ownColumn(j)] =
          key < a.v.rows && column < a.v.columns ? rowOf(a.v, at.entry, valueHead, key)[column] : 0;
    });
    __syncthreads();
    Own part = {};
    addProducts<kTile>(weights, values, a.k.rows - at.key, part);
    forOwn([&](int i, int j) { sums[i][j] += part[i][j]; });
  }

#pragma unroll
  for (int i = 0; i < kOwn; ++i) ownSquares[i] = warpReduce<kSide>(ownSquares[i], Sum{});
  forOwn([&](int i, int j) {
    const int64_t query = at.query + ownRow(i), column = channel + ownColumn(j);
    if (query >= a.q.rows || column >= a.v.columns) return;
    rowOf(a.output, at.entry, at.head, query).set(column, sums[i][j]);
    if (column == 0) *squares.at<float>(at.entry, at.head, query) = ownSquares[i];
  });
}

}  // namespace

void CudaWeights::attendRelu(const Attention& a, const PairTest& test, const View& squares) {
  const int64_t blocks = a.output.batch * a.q.heads * ceilDiv(a.q.rows, kTile) * ceilDiv(a.v.columns, kTile);
  newGpu().launch(reluKernel, blocks, kThreads, 0, a, test, squares);
}

}  // namespace attnpack::cuda
