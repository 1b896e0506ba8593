// Attention for decoding, which is bound by reading K and V.
//
// Heads that share keys and values are handled together, in one pass over them. Keys lie along the lanes. They are
// split into spans of a fixed length, so that few heads can use many threads, and results do not depend on how many.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/logits.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

constexpr int64_t kSpanTiles = 8;

// The running softmax of some rows. Each row holds its weighted values, then its top logit, then its sum of weights;
// the last two fill a vector each.
struct Partial {
  float* data;
  int64_t rows, width;

  static int64_t strideFor(int64_t width) { return width + 2 * kLanes; }
  float* weighted(int64_t row) const { return data + row * strideFor(width); }
  float* top(int64_t row) const { return weighted(row) + width; }
  float* sums(int64_t row) const { return top(row) + kLanes; }

  // Given zeroed memory.
  void start() const {
    for (int64_t row = 0; row < rows; ++row) store(top(row), splat(-kInfinity));
  }

  // Makes room for logits up to `logit`, and returns what to subtract from them.
  Vec raise(int64_t row, float logit) const {
    if (logit > *top(row)) {
      const Vec rescale = exp(load(top(row)) - logit);
      for (int64_t c = 0; c < width; c += kLanes) store(weighted(row) + c, load(weighted(row) + c) * rescale);
      store(sums(row), load(sums(row)) * rescale);
      store(top(row), splat(logit));
    }
    return softmaxShift(load(top(row)));
  }

  void merge(const Partial& other) const {
    for (int64_t row = 0; row < rows; ++row) {
      const Vec factor = exp(load(other.top(row)) - raise(row, *other.top(row)));
      const auto add = [&](float* to, const float* from) { store(to, load(to) + load(from) * factor); };
      for (int64_t c = 0; c < width; c += kLanes) add(weighted(row) + c, other.weighted(row) + c);
      add(sums(row), other.sums(row));
    }
  }
};

// The products of one query with up to kLanes keys. Spare lanes repeat the last key.
[[gnu::always_inline]] inline Vec dotEach(const float* query, const float* keys, int64_t stride, int64_t count,
                                          int64_t channels) {
  Vec sums[kLanes] = {};
  for (int64_t c = 0; c < channels; c += kLanes) {
    const Vec q = load(query + c);
#pragma GCC unroll 16
    for (int64_t key = 0; key < kLanes; ++key) sums[key] += q * load(keys + std::min(key, count - 1) * stride + c);
  }
  return sumEach(sums);
}

// All queries of `heads` consecutive heads, as rows ordered by head.
class HeadGroup {
 public:
  HeadGroup(const Attention& a, const TileMap& map, int64_t index, int64_t heads, const Partial& state,
            Workspace& space)
      : a_(a),
        map_(map),
        entry_(index * heads / a.q.heads),
        firstHead_(index * heads % a.q.heads),
        heads_(heads),
        band_(map.bandOf(entry_)),
        state_(state),
        queries_(space.take(state.rows * padded(a.q.columns))),
        logits_(space.take(state.rows * kTile)),
        buffer_(space.take(std::max({padded(a.k.columns), padded(a.v.columns), kTile}) * kTile)),
        tiles_(space.take<Tile>(heads)) {
    const int64_t width = padded(a.q.columns);
    for (int64_t h = 0; h < heads; ++h) readRows(rowsOf(a.q, h), queries_ + h * a.q.rows * width, width);
    for (int64_t i = 0; i < state.rows * width; i += kLanes) store(queries_ + i, load(queries_ + i) * a.logits.scale);
  }

  // Absorbs those key tiles in [begin, end) for which `wanted` is the greatest urgency among the heads.
  void absorb(Urgency wanted, int64_t begin, int64_t end) {
    for (int64_t index = begin; index < end; ++index) {
      Urgency urgency = Urgency::kNever;
      for (int64_t h = 0; h < heads_; ++h) {
        tiles_[h] = map_.tileAt({entry_, firstHead_ + h, 0, a_.q.rows}, band_, index);
        urgency = std::max(urgency, map_.urgency(tiles_[h]));
      }
      if (urgency != wanted || (wanted == Urgency::kDeferred && isNegligible())) continue;
      score();
      if (weigh() || wanted == Urgency::kNow) accumulate();
    }
  }

  // Brings what `past` has of one key tile to `view`, which is K or V.
  void fetch(const View& past, const View& view, int64_t tile) const {
    const int64_t first = tile * kTile;
    const int64_t count = std::min(kTile, past.rows - first);
    if (count <= 0 || past.data == view.data) return;
    const int64_t head = sharedHead(a_, view, firstHead_);
    copyRows(Rows::of(past, entry_, head, first, count), Rows::of(view, entry_, head, first, count));
  }

  void writeOutput() const {
    for (int64_t row = 0; row < state_.rows; ++row) {
      const float sum = sumOf(load(state_.sums(row)));
      if (a_.logSums.present()) {
        *a_.logSums.at<float>(entry_, firstHead_ + row / a_.q.rows, row % a_.q.rows) = *state_.top(row) + std::log(sum);
      }
      const Vec inverse = 1 / splat(sum);
      float* weighted = state_.weighted(row);
      for (int64_t c = 0; c < state_.width; c += kLanes) {
        store(weighted + c, normalise(load(weighted + c), inverse, a_.emptyRowsAreNan));
      }
    }
    for (int64_t h = 0; h < heads_; ++h) {
      writeRows(state_.weighted(h * a_.q.rows), Partial::strideFor(state_.width), rowsOf(a_.output, h));
    }
  }

 private:
  Rows rowsOf(const View& view, int64_t h) const { return Rows::of(view, entry_, firstHead_ + h, 0, view.rows); }

  Matrix currentTileOf(const View& view) const {
    const Rows rows = Rows::of(view, entry_, sharedHead(a_, view, firstHead_), tiles_->firstKey, tiles_->keys);
    return asFloats(rows, view.columns % kLanes == 0, buffer_);
  }

  // Whatever the keys are. Bounding them by their norms would cost as much as scoring them.
  bool isNegligible() const {
    for (int64_t row = 0; row < state_.rows; ++row) {
      if (!(map_.ceiling(tiles_[row / a_.q.rows], kInfinity) - *state_.top(row) < kExpFloor)) return false;
    }
    return true;
  }

  void score() {
    const Matrix keys = currentTileOf(a_.k);
    const int64_t count = tiles_->keys, width = padded(a_.q.columns);
    for (int64_t key = 0; key < count; key += kLanes) {
      const float* from = keys.data + key * keys.stride;
      for (int64_t row = 0; row < state_.rows; ++row) {
        const float* query = queries_ + row * width;
        // A constant count compiles to simpler addressing.
        store(logits_ + row * kTile + key, count - key >= kLanes
                                               ? dotEach(query, from, keys.stride, kLanes, width)
                                               : dotEach(query, from, keys.stride, count - key, width));
      }
    }
    for (int64_t h = 0; h < heads_; ++h) {
      finishLogits(a_.logits, tiles_[h], Lanes::kKeys, logits_ + h * a_.q.rows * kTile, buffer_);
    }
  }

  // Turns the logits into weights. Returns whether any can be above zero.
  bool weigh() {
    const int64_t count = tiles_->keys;
    bool any = false;
    for (int64_t row = 0; row < state_.rows; ++row) {
      float* line = logits_ + row * kTile;
      const auto logits = [&](int64_t key) {
        return laneNumbers() < float(count - key) ? load(line + key) : splat(-kInfinity);
      };
      Vec tops = splat(-kInfinity), sums{};
      for (int64_t key = 0; key < count; key += kLanes) tops = max(tops, logits(key));
      const float top = maxOf(tops);
      const Vec shift = state_.raise(row, top);
      for (int64_t key = 0; key < count; key += kLanes) {
        const Vec weights = exp(logits(key) - shift);
        store(line + key, weights);
        sums += weights;
      }
      store(state_.sums(row), load(state_.sums(row)) + sums);
      any |= top - shift[0] >= kExpFloor;
    }
    return any;
  }

  void accumulate() {
    multiply({Scalars::of({logits_, kTile}), currentTileOf(a_.v), state_.data, Partial::strideFor(state_.width),
              state_.rows, tiles_->keys, a_.v.columns, true});
  }

  const Attention& a_;
  const TileMap& map_;
  const int64_t entry_, firstHead_, heads_;
  const Band band_;
  const Partial state_;
  float* const queries_;
  float* const logits_;  // A line for each row
  float* const buffer_;
  Tile* const tiles_;  // The current key tile, as each head sees it
};

}  // namespace

void attendFewQueries(Host host, const Attention& a, const PastRows& past) {
  const TileMap map(host, a);
  const int64_t heads = std::gcd(a.q.heads / a.k.heads, a.q.heads / a.v.heads);
  const int64_t groups = a.output.batch * a.q.heads / heads, rows = heads * a.q.rows, width = padded(a.v.columns);
  const int64_t tiles = map.keyTiles(), spans = std::max<int64_t>(1, ceilDiv(tiles, kSpanTiles));
  const int64_t partialSize = rows * Partial::strideFor(width);
  float* partials = host.array<float>(groups * spans * partialSize);
  const auto partial = [&](int64_t group, int64_t span) {
    return Partial{partials + (group * spans + span) * partialSize, rows, width};
  };
  const auto finish = [&](HeadGroup& group) {
    if (map.canDefer()) group.absorb(Urgency::kDeferred, 0, tiles);
    group.writeOutput();
  };

  const double tileCost = (kReadCost + rows) * kTile * (a.k.columns + width);
  host.forEach(groups * spans, tileCost * tiles / spans, [&](int64_t task, Workspace& space) {
    const int64_t index = task / spans, span = task % spans;
    partial(index, span).start();
    HeadGroup group(a, map, index, heads, partial(index, span), space);
    for (int64_t tile = tiles * span / spans; tile < tiles * (span + 1) / spans; ++tile) {
      group.fetch(past.keys, a.k, tile);
      group.fetch(past.values, a.v, tile);
      group.absorb(Urgency::kNow, tile, tile + 1);
    }
    if (spans == 1) finish(group);
  });
  if (spans == 1) return;

  const double finishCost = map.canDefer() ? tileCost * tiles : kReadCost * spans * partialSize;
  host.forEach(groups, finishCost, [&](int64_t index, Workspace& space) {
    for (int64_t span = 1; span < spans; ++span) partial(index, 0).merge(partial(index, span));
    HeadGroup group(a, map, index, heads, partial(index, 0), space);
    finish(group);
  });
}

}  // namespace attnpack::cpu::ISA
