#include "ops/cpu/primitives/tile_map.h"

#include <algorithm>

namespace attnpack::cpu::ISA {
namespace {

Allowed allowed(bool any, bool all) { return all ? Allowed::kAll : any ? Allowed::kSome : Allowed::kNone; }

}  // namespace

TileMap::Extremes::Extremes(Host& host, const View& view, Range whenAbsent)
    : view_(view),
      rowTiles_(ceilDiv(view.rows, kTile)),
      columnTiles_(ceilDiv(view.columns, kTile)),
      whenAbsent_(whenAbsent) {
  if (view.empty()) return;
  const int64_t strips = view.batch * view.heads * rowTiles_;
  ranges_ = host.array<Range>(strips * columnTiles_);
  host.forEach(strips, kReadCost * std::min(view.rows, kTile) * view.columns, [&](int64_t strip, Workspace& space) {
    const int64_t plane = strip / rowTiles_;
    scan(plane / view.heads, plane % view.heads, strip % rowTiles_, ranges_ + strip * columnTiles_, space);
  });
}

// Goes along whole rows, as memory likes it. A tile whose first row shows that it can be neither skipped nor ignored
// is read no further and gets the widest range, so a dense bias is not read twice.
void TileMap::Extremes::scan(int64_t entry, int64_t head, int64_t rowTile, Range* ranges, Workspace& space) const {
  struct Running {
    Vec low, high;
    bool settled;
  };
  Running* tiles = space.take<Running>(columnTiles_);
  std::fill_n(tiles, columnTiles_, Running{splat(kInfinity), splat(-kInfinity), false});
  const int64_t rows = std::min(kTile, view_.rows - rowTile * kTile), columns = view_.columns;

  withElements(view_.type, view_.at(entry, head, rowTile * kTile), [&](const auto* strip) {
    for (int64_t r = 0; r < rows; ++r) {
      const auto* row = strip + r * view_.rowStride;
      for (int64_t t = 0; t < columnTiles_; ++t) {
        if (tiles[t].settled) continue;
        Vec low = tiles[t].low, high = tiles[t].high;
        const auto note = [&](Vec x) {
          low = x < low ? x : low;
          high = max(high, x == x ? x : splat(kInfinity));  // A NaN must reach the output.
        };
        const auto* from = row + t * kTile;
        const int64_t count = std::min(kTile, columns - t * kTile);
        if (count == kTile) {
          for (int64_t c = 0; c < kTile; c += kLanes) {
            // The processor's own prefetching stops at each page.
            if (r + 1 < rows) __builtin_prefetch(from + view_.rowStride + c, 0, 2);
            note(load(from + c, kLanes));
          }
        } else {
          for (int64_t c = 0; c < count; c += kLanes) {
            const Vec x = load(from + c, count - c);
            note(laneNumbers() < float(count - c) ? x : splat(x[0]));
          }
        }
        tiles[t].low = low;
        tiles[t].high = high;
        if (r == 0) tiles[t].settled = maxOf(high) >= kDeferBelow && maxOf(high) != -maxOf(-low);
      }
    }
  });
  for (int64_t t = 0; t < columnTiles_; ++t) {
    ranges[t] = tiles[t].settled ? Range{-kInfinity, kInfinity} : Range{-maxOf(-tiles[t].low), maxOf(tiles[t].high)};
  }
}

TileMap::Extremes::Range TileMap::Extremes::at(const QueryRange& queries, int64_t keyTile) const {
  if (!ranges_) return whenAbsent_;
  const auto broadcast = [](int64_t index, int64_t size) { return size > 1 ? index : 0; };
  const int64_t plane = broadcast(queries.entry, view_.batch) * view_.heads + broadcast(queries.head, view_.heads);
  const int64_t strip = plane * rowTiles_ + broadcast(queries.first / kTile, rowTiles_);
  return ranges_[strip * columnTiles_ + broadcast(keyTile, columnTiles_)];
}

TileMap::TileMap(Host& host, const Attention& attention)
    : a_(attention), bias_(host, a_.logits.bias, {0, 0}), mask_(host, a_.logits.mask, {1, 1}) {}

bool TileMap::canDefer() const {
  const bool masks = a_.logits.mask.present() || a_.window.left >= 0 || a_.window.right >= 0;
  return a_.logits.bias.present() || (masks && a_.logits.maskValue > -kInfinity);
}

Band TileMap::bandOf(int64_t entry) const {
  const Window& window = a_.window;
  const int64_t queries = a_.q.rows, keys = a_.k.rows;
  const __int128_t offset = window.offset.present() ? *window.offset.at<int64_t>(entry, 0) : keys - queries;
  const auto clamp = [&](__int128_t edge) { return int64_t(std::clamp<__int128_t>(edge, -queries, keys)); };
  return {window.left < 0 ? -queries : clamp(offset - window.left),
          window.right < 0 ? keys : clamp(offset + window.right)};
}

int64_t TileMap::firstRemembered(const QueryRange& queries) const {
  const View& firstKeys = a_.forgetting.firstKeys;
  return firstKeys.present() ? *firstKeys.at<int64_t>(queries.entry, queries.head, 0, queries.first) / kTile : 0;
}

Tile TileMap::tileAt(const QueryRange& queries, const Band& band, int64_t keyTile) const {
  const int64_t firstKey = keyTile * kTile, keys = std::min(kTile, a_.k.rows - firstKey);
  const int64_t least = firstKey - (queries.first + queries.count - 1), most = firstKey + keys - 1 - queries.first;
  const Extremes::Range bias = bias_.at(queries, keyTile), mask = mask_.at(queries, keyTile);
  return {queries,
          firstKey,
          keys,
          band,
          allowed(most >= band.lowest && least <= band.highest, least >= band.lowest && most <= band.highest),
          allowed(mask.high > 0, mask.low > 0),
          bias.low != 0 || bias.high != 0,
          bias.high,
          keyTile < firstRemembered(queries),
          a_.forgetting.sums.present() ? &a_.forgetting.sums : nullptr};
}

// Takes the logit's own steps, and rounding never reverses an order.
float TileMap::ceiling(const Tile& tile, float product) const {
  const LogitRules& rules = a_.logits;
  const float open = rules.softcap > 0 ? std::min(product, rules.softcap) : product;
  const auto biased = [&](float top) { return top == -kInfinity ? top : top + tile.biasTop; };
  const float filled = rules.maskMode == MaskMode::kAdd ? open + rules.maskValue : rules.maskValue;
  const float masked = rules.maskMode == MaskMode::kOverride ? filled : biased(filled);
  const Allowed both = std::min(tile.byBand, tile.byMask);
  return both == Allowed::kAll ? biased(open) : both == Allowed::kNone ? masked : std::max(biased(open), masked);
}

Urgency TileMap::urgency(const Tile& tile) const {
  const float penalty = ceiling(tile, 0);
  if (penalty == -kInfinity || tile.forgotten) return Urgency::kNever;
  return penalty < kDeferBelow ? Urgency::kDeferred : Urgency::kNow;
}

}  // namespace attnpack::cpu::ISA
