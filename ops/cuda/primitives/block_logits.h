// What the mean queries of blocks see of the keys.
#pragma once

#include "ops/cuda/primitives/products.h"
#include "ops/native/primitives/blocks.h"

namespace attnpack::cuda {

__device__ inline bool isCausal(const Attention& a) { return a.window.right >= 0; }

// The key blocks among which query block n shares its attention.
__device__ inline int64_t candidatesOf(const Attention& a, const Plane& plane, int64_t n) {
  return isCausal(a) ? n : a.lists.keys.blocksOf(plane.entry);
}

// The keys of one head in the order of their blocks, or the means of those blocks, each of which counts for all its
// keys.
struct BlockKeys {
  Rows keys, values;
  int64_t count, perBlock;
  int64_t live, size;  // Of the keys themselves

  // `means` and `meanValues` take the place of K and V if the first is present.
  __device__ static BlockKeys of(const Attention& a, const Plane& plane, const View& means, const View& meanValues) {
    const Blocks& blocks = a.lists.keys;
    const int64_t live = blocks.counts[plane.entry], size = blocks.size;
    if (means.present()) return {plane.rows(means), plane.rows(meanValues), ceilDiv(live, size), 1, live, size};
    return {plane.rows(a.k, blocks), plane.rows(a.v, blocks), live, size, live, size};
  }

  // The logarithm of how many keys each row of a block stands for.
  __device__ float logWeight(int64_t block) const {
    return perBlock == size ? 0 : logf(min(size, live - block * size));
  }
};

// The scaled and capped products of some mean queries with some keys.
__device__ inline Tile logitTile(const Attention& a, const Factor<Rows>& queries, const Factor<Rows>& keys) {
  Tile tile = multiplyTile(queries, keys, a.k.columns);
  const float scale = a.logits.scale, cap = a.logits.softcap;
  tile.forEachRow([&](int i, int64_t) {
    tile.forEachIn(i, [&](int j, int64_t) {
      float& x = tile.own[i][j];
      x = cap > 0 ? cap * tanhf(x * scale / cap) : x * scale;
    });
  });
  return tile;
}

}  // namespace attnpack::cuda
