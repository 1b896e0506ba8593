// The search for τ reads a row many times, so scores are stored, for as many tiles of queries as fit a fixed budget.
#include "ops/cuda/for_each.h"
#include "ops/cuda/primitives/kept_scores.h"
#include "ops/cuda/primitives/weights.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {
namespace {

using namespace kept;

constexpr int64_t kMostScores = 1 << 24;

// Consecutive tiles of queries, counted through all heads and batch entries.
struct Run {
  int64_t firstTile, tileRows;
  float* scores;  // [tiles, tileRows, keys]
  uint32_t* keys;

  __device__ Corner cornerOf(const Attention& a, int64_t tile) const {
    const int64_t tiles = ceilDiv(a.q.rows, kTile), plane = (firstTile + tile) / tiles;
    return {plane / a.q.heads, plane % a.q.heads, (firstTile + tile) % tiles * kTile, 0};
  }
};

__global__ void __launch_bounds__(kByBlock) storeScoresKernel(Attention a, PairTest test, Run run) {
  const int64_t across = ceilDiv(a.k.rows, kTile), tile = blockIdx.x / across;
  Corner at = run.cornerOf(a, tile);
  at.key = blockIdx.x % across * kTile;
  if (at.key >= keyLimit(a, at.query + kTile - 1)) return;
  Tile scores;
  scoreTile(a, test, at, scores);
  scores.forEach([&](int64_t query, int64_t key, float score) {
    run.scores[(tile * run.tileRows + query - at.query) * a.k.rows + key] = score;
  });
}

// A warp's list of keys and their numbers.
struct KeyList {
  float* numbers;
  uint32_t* keys;
  int64_t count;

  // Replaces each number by change(number), and drops the keys for which that is `floor` or less.
  template <typename Change>
  __device__ void sift(bool hasKeys, float floor, const Change& change) {
    int64_t left = 0;
    for (int64_t first = 0; first < count; first += kWarp) {
      const int64_t i = first + laneIndex();
      const float x = i < count ? change(numbers[i]) : floor;
      const uint32_t key = i < count && hasKeys ? keys[i] : uint32_t(i);
      __syncwarp();
      const unsigned staying = __ballot_sync(kAllLanes, !(x <= floor));
      if (staying >> laneIndex() & 1) {
        const int64_t to = left + __popc(staying & ((1u << laneIndex()) - 1));
        numbers[to] = x;
        keys[to] = key;
      }
      left += __popc(staying);
    }
    count = left;
    __syncwarp();
  }
};

// excess^(p − 1)
__device__ float slopeOf(float excess, float p) { return p == 2 ? excess : p == 1 ? 1 : powf(excess, p - 1); }

// Leaves the keys that get weight, with their weights. Gives the sum of these.
__device__ float weigh(KeyList& list, Entmax entmax) {
  float top = -3e38f;
  for (int64_t i = laneIndex(); i < list.count; i += kWarp) top = fmaxf(top, list.numbers[i]);
  top = warpReduce(top, Max{});
  list.sift(false, -1, [&](float score) { return (score - top) * (entmax.alpha - 1); });

  const float p = entmax.exponent();
  float tau = -1, mass = 0;
  for (int n = 0, settled = 0; list.count > 0; ++n) {
    float ownMass = 0, ownSlope = 0;
    for (int64_t i = laneIndex(); i < list.count; i += kWarp) {
      const float excess = list.numbers[i] - tau;
      if (excess <= 0) continue;
      const float slope = slopeOf(excess, p);
      ownMass += slope * excess;
      ownSlope += slope;
    }
    mass = warpReduce(ownMass, Sum{});
    if (settled || n == Entmax::kMostSteps) break;
    const float step = entmax.step(mass, warpReduce(ownSlope, Sum{}));
    tau += step;
    settled = Entmax::isSettled(tau, step);
  }
  list.sift(true, 0, [&](float x) { return x <= tau ? 0 : slopeOf(x - tau, p) * (x - tau); });
  return mass;
}

// A warp for each query.
__device__ void mixRow(const Attention& a, Entmax entmax, const Run& run, int64_t row) {
  const Corner at = run.cornerOf(a, row / run.tileRows);
  const int64_t query = at.query + row % run.tileRows, valueHead = sharedHead(a.v, at.head, a.q.heads);
  if (query >= a.q.rows) return;
  KeyList list{run.scores + row * a.k.rows, run.keys + row * a.k.rows, keyLimit(a, query)};
  const float mass = weigh(list, entmax);
  for (int64_t c = laneIndex(); c < a.v.columns; c += kWarp) {
    float total = 0;
    for (int64_t first = 0; first < list.count; first += kTile) {
      float sum = 0;
      for (int64_t i = first; i < first + kTile && i < list.count; ++i) {
        sum += list.numbers[i] * rowOf(a.v, at.entry, valueHead, list.keys[i])[c];
      }
      total += sum;
    }
    rowOf(a.output, at.entry, at.head, query).set(c, list.count > 0 ? total / mass : 0);
  }
}

}  // namespace

void CudaWeights::attendEntmax(const Attention& a, const PairTest& test, Entmax entmax) {
  Gpu gpu = newGpu();
  const int64_t tiles = a.output.batch * a.q.heads * ceilDiv(a.q.rows, kTile);
  const int64_t tileRows = std::min<int64_t>(a.q.rows, kTile), tileSize = tileRows * std::max<int64_t>(a.k.rows, 1);
  const int64_t length = std::clamp<int64_t>(kMostScores / tileSize, 1, tiles);
  Run run{0, tileRows, gpu.unzeroed<float>(length * tileSize), gpu.unzeroed<uint32_t>(length * tileSize)};
  for (; run.firstTile < tiles; run.firstTile += length) {
    const int64_t count = std::min(length, tiles - run.firstTile);
    gpu.launch(storeScoresKernel, count * ceilDiv(a.k.rows, kTile), kByBlock, 0, a, test, run);
    forEachByWarp(gpu, count * tileRows, [=] __device__(int64_t row) { mixRow(a, entmax, run, row); });
  }
}

}  // namespace attnpack::cuda
