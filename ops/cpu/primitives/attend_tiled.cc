// Walks blocks of queries over the landmarks and the tiles of keys that matter to them.
#include <algorithm>
#include <new>
#include <optional>

#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/query_tile.h"

namespace attnpack::cpu::ISA {
namespace {

// Blocks grow, up to what fits a second-level cache, while that leaves enough tasks to keep threads level. Tiles never
// affect each other, so the result does not depend on it.
constexpr int64_t kMostTilesPerBlock = 8, kFewestBlocks = 64;

// Consecutive query tiles of one head. They share each tile of keys, which is so fetched and converted once.
class QueryBlock {
 public:
  QueryBlock(const Attention& a, const QueryRange& range, const Int8KeyTiles* int8, Workspace& space)
      : a_(a),
        int8_(int8),
        entry_(range.entry),
        head_(range.head),
        count_(ceilDiv(range.count, kTile)),
        tiles_(space.take<QueryTile>(count_)),
        keyBuffer_(space.take(kTile * padded(a.k.columns))),
        valueBuffer_(space.take(kTile * padded(a.v.columns))) {
    float *logits = space.take(kTile * kTile), *buffer = space.take(kTile * kTile);
    for (int64_t t = 0; t < count_; ++t) {
      const QueryRange part{entry_, head_, range.first + t * kTile, std::min(kTile, range.count - t * kTile)};
      new (tiles_ + t) QueryTile(a, part, logits, buffer, space);
    }
  }

  // Where no keys follow, each tile is written as it ends, while it is in the cache. Returns whether that happened.
  bool absorbLandmarks(bool keysFollow) {
    const Landmarks& landmarks = a_.landmarks;
    const int64_t head = sharedHead(a_, landmarks.keys, head_);
    const int64_t total = landmarks.counts[entry_ * landmarks.keys.heads + head];
    for (int64_t first = 0; first < total; first += kTile) {
      const KeyTile keys = read(landmarks.keys, landmarks.values, first, total);
      for (int64_t t = 0; t < count_; ++t) {
        // Landmarks are few, so it is the queries and the output that come from memory.
        Upcoming upcoming;
        if (first == 0 && t + 1 < count_) upcoming.first = rowsOf(a_.q, tiles_[t + 1].range());
        if (first + kTile >= total) upcoming.second = rowsOf(a_.output, tiles_[t].range());
        tiles_[t].absorbLandmarks(keys, landmarks.logWeights.at<float>(entry_, head, 0, first), upcoming);
        if (first + kTile >= total && !keysFollow) tiles_[t].writeOutput();
      }
    }
    return total > 0 && !keysFollow;
  }

  // Without `keyNorms` nothing could be proved by waiting, so no tile is deferred.
  void absorbKeys(const TileMap& map, const View& keyNorms) {
    bool anyDeferred = false;
    absorbKeysIf(map, [&](QueryTile&, const Tile& tile) {
      const Urgency urgency = map.urgency(tile);
      const bool deferred = urgency == Urgency::kDeferred && keyNorms.present();
      anyDeferred |= deferred;
      return urgency != Urgency::kNever && !deferred;
    });
    if (!anyDeferred) return;
    const float* norms = keyNorms.at<float>(entry_, sharedHead(a_, a_.k, head_));
    absorbKeysIf(map, [&](QueryTile& queries, const Tile& tile) {
      return map.urgency(tile) == Urgency::kDeferred && !queries.outweighs(map, tile, norms[tile.firstKey / kTile]);
    });
  }

  void writeOutput() {
    for (int64_t t = 0; t < count_; ++t) tiles_[t].writeOutput();
  }

 private:
  Rows sharedRows(const View& view, int64_t first, int64_t count) const {
    return count > 0 ? Rows::of(view, entry_, sharedHead(a_, view, head_), first, count) : Rows{};
  }

  KeyTile read(const View& keys, const View& values, int64_t first, int64_t total) const {
    const int64_t count = std::min(kTile, total - first);
    // Rows that lie far apart share too few cache sets to be read in place.
    const auto floats = [&](const View& view, float* buffer) {
      return asFloats(sharedRows(view, first, count), view.rowStride <= view.columns, buffer);
    };
    return {floats(keys, keyBuffer_), floats(values, valueBuffer_), count};
  }

  template <typename Wanted>
  void absorbKeysIf(const TileMap& map, const Wanted& wanted) {
    const Band band = map.bandOf(entry_);
    for (int64_t index = map.firstRemembered(tiles_->range()); index < map.keyTiles(); ++index) {
      std::optional<KeyTile> keys;
      for (int64_t t = 0; t < count_; ++t) {
        const Tile tile = map.tileAt(tiles_[t].range(), band, index);
        if (!wanted(tiles_[t], tile) || tryInt8(tiles_[t], tile)) continue;
        if (!keys) keys = read(a_.k, a_.v, tile.firstKey, a_.k.rows);
        tiles_[t].absorbKeys(*keys, tile, shareOfNextKeys(tile.firstKey + kTile, t));
      }
    }
  }

  bool tryInt8(QueryTile& queries, [[maybe_unused]] const Tile& tile) const {
    const Int8Keys* keys = nullptr;
    if constexpr (kHasInt8) keys = int8_ ? int8_->at(tile) : nullptr;
    return keys && queries.tryInt8(*keys);
  }

  Upcoming shareOfNextKeys(int64_t next, int64_t t) const {
    const int64_t share = ceilDiv(kTile, count_), first = next + t * share, count = std::min(share, a_.k.rows - first);
    return {sharedRows(a_.k, first, count), sharedRows(a_.v, first, count)};
  }

  const Attention& a_;
  const Int8KeyTiles* const int8_;
  const int64_t entry_, head_, count_;
  QueryTile* const tiles_;
  float* const keyBuffer_;
  float* const valueBuffer_;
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

}  // namespace

void attendTiled(Host host, const Attention& a) {
  const int64_t batch = a.output.batch, heads = a.q.heads, queries = a.q.rows;
  const bool anySeesKeys = !a.seesKeys || std::count(a.seesKeys, a.seesKeys + batch, true) > 0;
  const TileMap map(host, a);
  const bool defers = anySeesKeys && map.keyTiles() > 1 && map.canDefer();
  const View keyNorms = defers ? measureKeys(host, a.k, map.keyTiles()) : View{};
  std::optional<Int8KeyTiles> int8;
  if constexpr (kHasInt8) {
    if (gainsFromInt8(a)) int8.emplace(host, a);
  }

  const int64_t tiles = batch * heads * ceilDiv(queries, kTile);
  const int64_t blockSize = kTile * std::clamp<int64_t>(tiles / kFewestBlocks, 1, kMostTilesPerBlock);
  const int64_t blocks = ceilDiv(queries, blockSize);
  const double cost = double(padded(std::min(queries, blockSize))) * a.k.rows * (a.k.columns + a.v.columns + kExpCost);
  host.forEach(batch * heads * blocks, cost, [&](int64_t task, Workspace& space) {
    // Last block first: under a causal mask it is the longest, and threads should finish on short ones.
    const int64_t plane = task / blocks, entry = plane / heads, first = (blocks - 1 - task % blocks) * blockSize;
    if (a.lists.present() && !a.seesKeys[entry]) return;
    QueryBlock block(a, {entry, plane % heads, first, std::min(blockSize, queries - first)}, int8 ? &*int8 : nullptr,
                     space);
    const bool seesKeys = !a.seesKeys || a.seesKeys[entry];
    if (a.landmarks.counts && block.absorbLandmarks(seesKeys)) return;
    if (seesKeys) block.absorbKeys(map, keyNorms);
    block.writeOutput();
  });
}

}  // namespace attnpack::cpu::ISA
