#include "ops/cpu/primitives/kept_scores.h"
#include "ops/cpu/primitives/query_tile.h"
#include "ops/cpu/primitives/weights.h"

namespace attnpack::cpu::ISA {
namespace {

// Turns one vector's scores into weights, and gives the sum of their squares. Keeps NaN.
Vec rectify(const KeptScores& scores, int64_t lane) {
  const Ints laneBits = 1 << __builtin_convertvector(laneNumbers(), Ints);
  Vec sum{};
  for (int64_t key = 0; key < scores.keys(); ++key) {
    float* at = scores.lines() + key * kTile + lane;
    const Vec positive = load(at) < 0 ? Vec{} : load(at);
    const Vec weight = (laneBits & int32_t(scores.kept(key) >> lane)) != 0 ? positive : Vec{};
    store(at, weight);
    sum += weight * weight;
  }
  return sum;
}

}  // namespace

void CpuWeights::attendRelu(const Attention& a, const PairTest& test, const View& squares) {
  forEachQueryTile(newHost(), a, [&](const QueryRange& range, Workspace& space) {
    const int64_t size = padded(a.v.columns) * kTile;
    float *weighted = space.take(size), *buffer = space.take(size);
    std::fill_n(weighted, size, 0.f);
    alignas(Vec) float sums[kTile] = {};
    for (KeptScores scores(a, test, range, space); scores.advance();) {
      for (int64_t lane = 0; lane < range.count; lane += kLanes)
        store(sums + lane, load(sums + lane) + rectify(scores, lane));
      const Rows rows = scores.tileOf(a.v);
      const Scalars values = Scalars::transposeOf(asFloats(rows, rows.stride <= rows.columns, buffer));
      multiply({values, {scores.lines(), kTile}, weighted, kTile, rows.columns, rows.count, range.count, true},
               rows.from(rows.count, std::min(kTile, a.v.rows - scores.firstKey() - rows.count)));
    }
    writeColumns(weighted, rowsOf(a.output, range));
    std::copy_n(sums, range.count, squares.at<float>(range.entry, range.head, range.first));
  });
}

}  // namespace attnpack::cpu::ISA
