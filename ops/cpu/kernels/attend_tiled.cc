// Online-softmax attention for one tile of queries a task.
//
// Everything is held transposed, with queries along the lanes. Keys and values are then read one scalar at a time, so
// they need no packing and may have any width, and the softmax needs no sums across lanes.
#include <algorithm>
#include <cmath>

#include "ops/cpu/kernels/attention.h"
#include "ops/cpu/kernels/logits.h"
#include "ops/cpu/kernels/product.h"

namespace attnpack::cpu::ISA {
namespace {

// The running softmax of a tile of queries. It absorbs tiles of keys and of landmarks in any order.
class QueryTile {
 public:
  QueryTile(const Attention& a, const QueryRange& range, Workspace& space)
      : a_(a),
        range_(range),
        queries_(space.take(padded(a.q.columns) * kTile)),
        logits_(space.take(kTile * kTile)),
        weighted_(space.take(padded(a.v.columns) * kTile)),
        buffer_(space.take(std::max({padded(a.k.columns), padded(a.v.columns), kTile}) * kTile)) {
    readColumns(rowsOf(a.q), queries_, a.logits.scale);
    std::fill_n(top_, kTile, -kInfinity);
  }

  void absorbKeys(const Tile& tile) {
    score(sharedRows(a_.k, tile.firstKey, tile.keys));
    finishLogits(a_.logits, tile, Lanes::kQueries, logits_, buffer_);
    accumulate(sharedRows(a_.v, tile.firstKey, tile.keys));
  }

  void absorbLandmarks() {
    const Landmarks& landmarks = a_.landmarks;
    const int64_t head = sharedHead(a_, landmarks.keys, range_.head);
    const int64_t total = landmarks.counts[range_.entry * landmarks.keys.heads + head];
    for (int64_t first = 0; first < total; first += kTile) {
      const int64_t count = std::min(kTile, total - first);
      score(sharedRows(landmarks.keys, first, count));
      const float* logWeights = landmarks.logWeights.at<float>(range_.entry, head, 0, first);
      finishLandmarkLogits(a_.logits, logWeights, count, range_.count, logits_);
      accumulate(sharedRows(landmarks.values, first, count));
    }
  }

  float largestQuery() const { return largestNorm(rowsOf(a_.q)) * std::abs(a_.logits.scale); }

  // The lowest of the rows' largest logits.
  float lowestTop() const { return *std::min_element(top_, top_ + range_.count); }

  void writeOutput() {
    for (int64_t lane = 0; lane < range_.count; lane += kLanes) {
      const Vec inverse = 1 / load(sum_ + lane);
      for (int64_t c = 0; c < a_.v.columns; ++c) {
        float* at = weighted_ + c * kTile + lane;
        store(at, normalise(load(at), inverse, a_.emptyRowsAreNan));
      }
    }
    writeColumns(weighted_, rowsOf(a_.output));
  }

 private:
  Rows rowsOf(const View& view) const { return Rows::of(view, range_.entry, range_.head, range_.first, range_.count); }

  Rows sharedRows(const View& view, int64_t first, int64_t count) const {
    return Rows::of(view, range_.entry, sharedHead(a_, view, range_.head), first, count);
  }

  // Rows that lie far apart share too few cache sets to be read in place.
  Matrix floats(const Rows& rows) const { return asFloats(rows, rows.stride <= rows.columns, buffer_); }

  void score(const Rows& keys) {
    multiply({Scalars::of(floats(keys)), {queries_, kTile}, logits_, kTile, keys.count, keys.columns, range_.count});
  }

  void accumulate(const Rows& values) {
    alignas(Vec) float rescale[kTile];
    for (int64_t lane = 0; lane < range_.count; lane += kLanes) store(rescale + lane, weigh(lane, values.count));
    multiply({Scalars::transposeOf(floats(values)),
              {logits_, kTile},
              weighted_,
              kTile,
              values.columns,
              values.count,
              range_.count,
              started_,
              rescale});
    started_ = true;
  }

  // Turns one vector's logits into weights. Returns the factor by which earlier weights shrink.
  Vec weigh(int64_t lane, int64_t keys) {
    float* logits = logits_ + lane;
    const Vec before = load(top_ + lane);
    Vec even = before, odd = before;  // Two chains hide the latency.
    for (int64_t key = 0; key < keys; key += 2) {
      even = max(even, load(logits + key * kTile));
      odd = max(odd, load(logits + std::min(key + 1, keys - 1) * kTile));
    }
    const Vec top = max(even, odd), shift = softmaxShift(top), rescale = exp(before - shift);
    Vec sum{};
    for (int64_t key = 0; key < keys; ++key) {
      const Vec weight = exp(load(logits + key * kTile) - shift);
      store(logits + key * kTile, weight);
      sum += weight;
    }
    store(top_ + lane, top);
    store(sum_ + lane, load(sum_ + lane) * rescale + sum);
    return rescale;
  }

  const Attention& a_;
  const QueryRange range_;
  float* const queries_;   // A line for each channel
  float* const logits_;    // A line for each key
  float* const weighted_;  // A line for each value channel
  float* const buffer_;
  alignas(Vec) float top_[kTile];
  alignas(Vec) float sum_[kTile] = {};
  bool started_ = false;
};

// The largest norm in each tile of keys, as [batch, key heads, 1, tiles].
View measureKeys(Host& host, const View& k, int64_t tiles) {
  const int64_t count = k.batch * k.heads * tiles;
  float* norms = host.array<float>(count);
  host.forEach(count, kReadCost * kTile * k.columns, [&](int64_t index, Workspace&) {
    const int64_t plane = index / tiles, first = index % tiles * kTile;
    norms[index] = largestNorm(Rows::of(k, plane / k.heads, plane % k.heads, first, std::min(kTile, k.rows - first)));
  });
  return View::of(norms, Type::kFloat32, k.batch, k.heads, 1, tiles);
}

void absorbAllKeys(QueryTile& state, const Attention& a, const TileMap& map, const View& keyNorms,
                   const QueryRange& range) {
  const Band band = map.bandOf(range.entry);
  bool anyDeferred = false;
  for (int64_t index = 0; index < map.keyTiles(); ++index) {
    const Tile tile = map.tileAt(range, band, index);
    const Urgency urgency = map.urgency(tile);
    // Without norms, nothing could be proved by waiting.
    if (urgency == Urgency::kDeferred && keyNorms.present()) {
      anyDeferred = true;
    } else if (urgency != Urgency::kNever) {
      state.absorbKeys(tile);
    }
  }
  if (!anyDeferred) return;

  // By Cauchy–Schwarz, with room for the rounding of the products.
  const float reach = state.largestQuery() * 1.01f;
  const float* norms = keyNorms.at<float>(range.entry, sharedHead(a, a.k, range.head));
  float lowestTop = state.lowestTop();
  for (int64_t index = 0; index < map.keyTiles(); ++index) {
    const Tile tile = map.tileAt(range, band, index);
    if (map.urgency(tile) != Urgency::kDeferred) continue;
    if (map.ceiling(tile, reach * norms[index]) - lowestTop < kExpFloor) continue;
    state.absorbKeys(tile);
    lowestTop = state.lowestTop();
  }
}

}  // namespace

void attendTiled(Host host, const Attention& a) {
  const auto seesKeys = [&](int64_t entry) { return !a.seesKeys || a.seesKeys[entry]; };
  const int64_t batch = a.output.batch, heads = a.q.heads, queries = a.q.rows, tiles = ceilDiv(queries, kTile);
  const bool anySeesKeys = !a.seesKeys || std::count(a.seesKeys, a.seesKeys + batch, true) > 0;
  const TileMap map(host, a);
  const bool defers = anySeesKeys && map.keyTiles() > 1 && map.canDefer();
  const View keyNorms = defers ? measureKeys(host, a.k, map.keyTiles()) : View{};

  const double cost = double(padded(std::min(queries, kTile))) * a.k.rows * (a.k.columns + a.v.columns + 16);
  host.forEach(batch * heads * tiles, cost, [&](int64_t task, Workspace& space) {
    // Last tile first: under a causal mask it is the longest, and threads should finish on short ones.
    const int64_t plane = task / tiles, first = (tiles - 1 - task % tiles) * kTile;
    const QueryRange range{plane / heads, plane % heads, first, std::min(kTile, queries - first)};
    QueryTile state(a, range, space);
    if (a.landmarks.counts) state.absorbLandmarks();
    if (seesKeys(range.entry)) absorbAllKeys(state, a, map, keyNorms, range);
    state.writeOutput();
  });
}

}  // namespace attnpack::cpu::ISA
