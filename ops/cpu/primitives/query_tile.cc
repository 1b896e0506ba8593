#include "ops/cpu/primitives/query_tile.h"

#include <algorithm>
#include <cmath>

namespace attnpack::cpu::ISA {

QueryTile::QueryTile(const Attention& a, const QueryRange& range, float* logits, float* buffer, Workspace& space)
    : a_(a),
      range_(range),
      queries_(space.take(padded(a.q.columns) * kTile)),
      weighted_(space.take(padded(a.v.columns) * kTile)),
      logits_(logits),
      buffer_(buffer),
      quads_(a.permitsInt8 ? space.take<Quad>(ceilDiv(a.q.columns, 4) * kTile) : nullptr) {
  std::fill_n(top_, kTile, -kInfinity);
}

void QueryTile::readQueries(const Rows& rows) {
  readColumns(rows, queries_, a_.logits.scale);
  hasQueries_ = true;
}

void QueryTile::absorbKeys(const KeyTile& keys, const Tile& tile, const Upcoming& upcoming) {
  // The rows of a dense bias lie far apart, and each would be waited for.
  const View& bias = a_.logits.bias;
  const bool readsRows = tile.biased && bias.rows > 1 && bias.columns > 1;
  score(keys, readsRows ? Ahead{partOf(bias, tile)} : upcoming.first);
  finishLogits(a_.logits, tile, Lanes::kQueries, logits_, buffer_);
  accumulate(keys, upcoming.second);
}

bool QueryTile::tryInt8([[maybe_unused]] const Int8Keys& keys) {
  if constexpr (kHasInt8) {
    // Causal models park much of their weight on the first tokens, where an error would scale the whole output.
    if (range_.count <= kLanes || (!started_ && a_.window.right == 0)) return false;
    if (!int8_) {
      if (!hasQueries_) readQueries(rowsOf(a_.q, range_));
      clearSpareLanes(queries_, a_.q.columns);
      clearSpareLanes(weighted_, a_.v.columns);
      int8_.emplace(a_, queries_, quads_);
    }
    if (!int8_->suit(keys)) return false;
    if (!std::exchange(started_, true)) std::fill_n(weighted_, padded(a_.v.columns) * kTile, 0.f);
    int8_->absorb(keys, {top_, sum_, weighted_}, logits_, buffer_);
  }
  return kHasInt8;
}

// The int8 path works on whole lines.
void QueryTile::clearSpareLanes(float* lines, int64_t channels, int64_t lanes) const {
  for (int64_t c = 0; c < padded(channels); ++c)
    std::fill(lines + c * kTile + range_.count, lines + c * kTile + lanes, 0.f);
}

const float* QueryTile::queryLines(int64_t lanes) {
  clearSpareLanes(queries_, a_.q.columns, lanes);
  return queries_;
}

void QueryTile::merge(const RunningSoftmax& other, int64_t lanes) {
  for (int64_t lane = 0; lane < range_.count; lane += kLanes) {
    const Vec top = max(load(top_ + lane), load(other.top + lane));
    const Vec rescale = exp(load(top_ + lane) - softmaxShift(top));
    const Vec gain = exp(load(other.top + lane) - softmaxShift(top));
    store(top_ + lane, top);
    store(sum_ + lane, load(sum_ + lane) * rescale + load(other.sum + lane) * gain);
    for (int64_t c = 0; c < a_.v.columns; ++c) {
      float* at = weighted_ + c * kTile + lane;
      const Vec added = load(other.weighted + c * lanes + lane) * gain;
      store(at, started_ ? load(at) * rescale + added : added);
    }
  }
  started_ = true;
}

void QueryTile::absorbLandmarks(const KeyTile& landmarks, const float* logWeights, const Upcoming& upcoming) {
  const auto addWeights = [&](float* logits) {
    Lines{logits, landmarks.count, range_.count}.update(
        [=](Vec s, int64_t line, int64_t) { return s + logWeights[line]; });
  };
  absorb(landmarks, addWeights, upcoming);
}

bool QueryTile::outweighs(const TileMap& map, const Tile& tile, float keyNorm) {
  constexpr float kRounding = 1.01f;
  if (queryNorm_ < 0) queryNorm_ = largestNorm(rowsOf(a_.q, range_)) * std::abs(a_.logits.scale);
  const float ceiling = map.ceiling(tile, queryNorm_ * keyNorm * kRounding);  // Cauchy–Schwarz
  int outweighing = 0;
  for (int64_t i = 0; i < range_.count; ++i) outweighing += ceiling - top_[i] < kExpFloor;
  return outweighing == range_.count;
}

void QueryTile::writeOutput(const Rows& rows) {
  for (int64_t lane = 0; lane < range_.count; lane += kLanes) {
    const Vec inverse = 1 / load(sum_ + lane);
    for (int64_t c = 0; c < a_.v.columns; ++c) {
      float* at = weighted_ + c * kTile + lane;
      store(at, normalise(load(at), inverse, a_.emptyRowsAreNan));
    }
  }
  writeColumns(weighted_, rows);
}

void QueryTile::writeOutput() {
  writeOutput(rowsOf(a_.output, range_));
  if (!a_.logSums.present()) return;
  for (int64_t i = 0; i < range_.count; ++i) {
    *a_.logSums.at<float>(range_.entry, range_.head, range_.first + i) = logSum(i);
  }
}

void QueryTile::score(const KeyTile& keys, const Ahead& upcoming) {
  if (!hasQueries_) readQueries(rowsOf(a_.q, range_));
  multiply({Scalars::of(keys.keys), {queries_, kTile}, logits_, kTile, keys.count, a_.q.columns, range_.count},
           upcoming);
}

void QueryTile::accumulate(const KeyTile& keys, const Ahead& upcoming) {
  alignas(Vec) float rescale[kTile];
  for (int64_t lane = 0; lane < range_.count; lane += kLanes) store(rescale + lane, weigh(lane, keys.count));
  const Scalars values = Scalars::transposeOf(keys.values);
  multiply({values, {logits_, kTile}, weighted_, kTile, a_.v.columns, keys.count, range_.count, started_, rescale},
           upcoming);
  started_ = true;
}

// Turns one vector's logits into weights. Returns the factor by which earlier weights shrink.
Vec QueryTile::weigh(int64_t lane, int64_t keys) {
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

}  // namespace attnpack::cpu::ISA
