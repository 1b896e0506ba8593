#include "ops/cpu/primitives/logits.h"

#include <algorithm>

namespace attnpack::cpu::ISA {
namespace {

void applySoftcap(float softcap, const Lines& lines) {
  if (softcap > 0) lines.update([=](Vec s, int64_t, int64_t) { return softcap * tanh(s / softcap); });
}

// The high and low parts of the running sums of a tile's tokens, from position `first`.
struct SumParts {
  SumParts(const Tile& tile, int64_t first, float sign) {
    const float* sums = tile.gateSums->at<float>(tile.queries.entry, tile.queries.head);
    for (int64_t i = 0; i < kTile; ++i) {
      const float* parts = sums + 2 * std::clamp<int64_t>(first + i, 0, tile.gateSums->rows - 1);
      high[i] = sign * parts[0];
      low[i] = sign * parts[1];
    }
  }

  float high[kTile], low[kTile];
};

void addDecay(const Tile& tile, Lanes lanes, const Lines& lines) {
  const SumParts queries(tile, tile.queries.first + tile.band.highest, 1), keys(tile, tile.firstKey, -1);
  const SumParts &along = lanes == Lanes::kKeys ? keys : queries, &across = lanes == Lanes::kKeys ? queries : keys;
  lines.update([&](Vec s, int64_t line, int64_t lane) {
    return s + ((load(along.high + lane) + across.high[line]) + (load(along.low + lane) + across.low[line]));
  });
}

// Replaces each logit by combine(logit, its element of `view`, line, first lane).
template <typename Combine>
void combineWith(const View& view, const Tile& tile, Lanes lanes, const Lines& lines, float* buffer, Combine combine) {
  const bool byQuery = view.rows > 1, byKey = view.columns > 1, keyLanes = lanes == Lanes::kKeys;
  const Rows rows = partOf(view, tile);
  const bool transposed = !keyLanes && byQuery;
  transposed ? readColumns(rows, buffer) : void(readRows(rows, buffer, kTile));

  const bool byLane = keyLanes ? byKey : byQuery, byLine = keyLanes ? byQuery : byKey;
  const int64_t lineStride = !byLine ? 0 : keyLanes || transposed ? kTile : 1;
  lines.update([=](Vec s, int64_t line, int64_t lane) {
    const float* at = buffer + line * lineStride;
    return combine(s, byLane ? load(at + lane) : splat(*at), line, lane);
  });
}

void applyMasks(const LogitRules& rules, const Tile& tile, Lanes lanes, const Lines& lines, float* buffer) {
  // The band relative to the tile, clamped to where floats are exact.
  const auto relative = [&](int64_t edge) {
    return float(std::clamp(edge - (tile.firstKey - tile.queries.first), -kTile, kTile));
  };
  const float lowest = relative(tile.band.lowest), highest = relative(tile.band.highest);
  const float direction = lanes == Lanes::kKeys ? 1 : -1;
  // Replacing keeps a NaN in a key from getting past a mask of −∞.
  const bool replaces = rules.maskMode != MaskMode::kAdd || rules.maskValue == -kInfinity;
  const Vec maskValue = splat(rules.maskValue);

  const auto mask = [=](Vec s, Vec allowed, int64_t line, int64_t lane) {
    const Vec distance = (laneNumbers() + float(lane - line)) * direction;
    const Vec masked = replaces ? maskValue : s + maskValue;
    s = allowed != 0 ? s : masked;
    s = distance >= lowest ? s : masked;
    return distance <= highest ? s : masked;
  };
  if (tile.byMask == Allowed::kAll) {
    lines.update([=](Vec s, int64_t line, int64_t lane) { return mask(s, splat(1), line, lane); });
  } else {
    combineWith(rules.mask, tile, lanes, lines, buffer, mask);
  }
}

}  // namespace

void finishLogits(const LogitRules& rules, const Tile& tile, Lanes lanes, float* data, float* buffer) {
  const int64_t queries = tile.queries.count;
  const Lines lines = lanes == Lanes::kKeys ? Lines{data, queries, tile.keys} : Lines{data, tile.keys, queries};
  applySoftcap(rules.softcap, lines);
  if (tile.gateSums) addDecay(tile, lanes, lines);
  const auto addBias = [&] {
    combineWith(rules.bias, tile, lanes, lines, buffer, [](Vec s, Vec bias, int64_t, int64_t) { return s + bias; });
  };
  const bool biasFirst = rules.maskMode == MaskMode::kOverride;
  if (tile.biased && biasFirst) addBias();
  if (tile.byBand != Allowed::kAll || tile.byMask != Allowed::kAll) applyMasks(rules, tile, lanes, lines, buffer);
  if (tile.biased && !biasFirst) addBias();
}

void capLogits(const LogitRules& rules, int64_t keys, int64_t queries, float* data) {
  applySoftcap(rules.softcap, {data, keys, queries});
}

}  // namespace attnpack::cpu::ISA
