// What the window, mask and bias do to each tile of the logits, known without reading the tile again.
#pragma once

#include "ops/cpu/host.h"
#include "ops/cpu/primitives/tiles.h"
#include "ops/native/primitives/attention.h"

namespace attnpack::cpu::ISA {

// Up to kTile consecutive queries of one head. `first` is a multiple of kTile.
struct QueryRange {
  int64_t entry, head, first, count;
};

enum class Allowed { kNone, kSome, kAll };

// Query i may see key j if lowest ≤ j − i ≤ highest.
struct Band {
  int64_t lowest, highest;
};

struct Tile {
  QueryRange queries;
  int64_t firstKey, keys;
  Band band;
  Allowed byBand, byMask;
  bool biased;    // The bias is not all zero.
  float biasTop;  // No bias is larger.
  bool forgotten;
  const View* gateSums;  // Those of Forgetting, or null. They only lower a logit that is allowed.
};

// What a bias or mask holds for a tile.
inline Rows partOf(const View& view, const Tile& tile) {
  const QueryRange& q = tile.queries;
  return {view.at(q.entry, q.head, q.first, tile.firstKey), view.type, view.rowStride, view.rows > 1 ? q.count : 1,
          view.columns > 1 ? tile.keys : 1};
}

enum class Urgency {
  kNever,     // Every logit is −∞, or forgotten.
  kDeferred,  // So low that it matters only to rows that have nothing better.
  kNow,
};

class TileMap {
 public:
  TileMap(Host& host, const Attention& attention);

  int64_t keyTiles() const { return ceilDiv(a_.k.rows, kTile); }
  bool canDefer() const;

  Band bandOf(int64_t entry) const;
  int64_t firstRemembered(const QueryRange& queries) const;  // A tile of keys
  Tile tileAt(const QueryRange& queries, const Band& band, int64_t keyTile) const;
  Urgency urgency(const Tile& tile) const;

  // No logit of the tile is larger, if no scale · q · k is larger than `product`.
  float ceiling(const Tile& tile, float product) const;

 private:
  // The least and greatest element of each tile of a bias or mask, kept once for each distinct plane.
  class Extremes {
   public:
    struct Range {
      float low, high;
    };

    Extremes(Host& host, const View& view, Range whenAbsent);
    Range at(const QueryRange& queries, int64_t keyTile) const;

   private:
    void scan(int64_t entry, int64_t head, int64_t rowTile, Range* ranges, Workspace& space) const;

    const View& view_;
    int64_t rowTiles_, columnTiles_;
    Range whenAbsent_;
    Range* ranges_ = nullptr;
  };

  const Attention& a_;
  Extremes bias_, mask_;
};

}  // namespace attnpack::cpu::ISA
