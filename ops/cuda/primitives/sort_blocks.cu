// Sorts tokens into blocks by cutting them, again and again, across their principal direction. Each level finds a
// direction for every part, sorts the parts along them, and sorts the parts of the next level back by position.
#include "ops/cuda/primitives/blocks.h"
#include "ops/cuda/primitives/products.h"
#include "ops/cuda/primitives/sorting.h"

namespace attnpack::cuda {
namespace {

constexpr int depthOf(int64_t blocks) {
  int depth = 0;
  while (int64_t{1} << depth < blocks) ++depth;
  return depth;
}

// A level has 2 to the power of this many parts.
constexpr int partBits(int level, int depth) { return level * depth / kSortLevels; }

// Whether a level cuts anything in any entry of up to this depth.
bool mayCut(int level, int depth) {
  return depth > 0 && (partBits(level + 1, depth) > partBits(level, depth) || mayCut(level, depth - 1));
}

// One head's free tokens at one level, numbered from 0.
struct Parts {
  int64_t* positions;
  int64_t tokens, size, blocks;
  int bits;

  __device__ int64_t count() const { return int64_t{1} << bits; }
  __device__ int64_t partOf(int64_t i) const { return (i / size << bits) / blocks; }
  __device__ int64_t startOf(int64_t part) const { return min(tokens, ceilDiv(part * blocks, count()) * size); }

  // Keys hold the part, the projection, and the place within the part. The first and last have 32 bits between them.
  __device__ Key keyFor(int64_t i, float along) const {
    return keyOf(partOf(i), ascending(along)) << (32 - bits) | (i - startOf(partOf(i)));
  }
  __device__ int64_t tokenOf(Key key, int64_t part) const {
    return startOf(part) + (key & ((Key{1} << (32 - bits)) - 1));
  }
};

struct Sorter {
  View points, metric, order;
  Blocks blocks;
  Pinned pinned;
  KeyRows keys;
  View means, directions, normals;  // A row for each part

  __device__ Parts partsAt(const Plane& plane, int level) const {
    const Pinned::Free free = pinned.freeBlocks(blocks, plane.entry);
    const int64_t end = min(free.end * blocks.size, blocks.counts[plane.entry]);
    const int64_t first = min(free.first * blocks.size, end), count = ceilDiv(end - first, blocks.size);
    return {plane.at<int64_t>(order) + first, end - first, blocks.size, count, partBits(level, depthOf(count))};
  }

  // Measuring from the part's first token gives equal points exactly their own mean.
  __device__ Rows rowsOf(const Plane& plane, const Parts& parts, int64_t part) const {
    const Rows rows{plane.row(points), points.rowStride, parts.positions + parts.startOf(part)};
    return rows.less(rows[0]);
  }

  // normal = metric · direction, with the direction scaled so that powers do not overflow.
  __device__ void findNormal(const Plane& plane, float* direction, float* normal) const {
    float largest = 0;
    for (int64_t c = threadIdx.x; c < points.columns; c += kByBlock) largest = max(largest, fabsf(direction[c]));
    largest = blockReduce(largest, Max{});
    for (int64_t c = threadIdx.x; largest > 0 && c < points.columns; c += kByBlock) direction[c] /= largest;
    combineRows(direction, plane.rows(metric), points.columns, points.columns, normal);
  }

  // By a block. A part that is not cut keeps whatever normal it had, as sorting by position undoes its order.
  __device__ void fit(const Plane& plane, int level, int64_t part) const {
    __shared__ float weights[kDirectionSamples];
    const Parts parts = partsAt(plane, level);
    const int64_t total = parts.startOf(part + 1) - parts.startOf(part), channels = points.columns;
    if (total <= parts.size || partsAt(plane, level + 1).bits == parts.bits) return;
    const int64_t step = ceilDiv(total, kDirectionSamples), count = ceilDiv(total, step);
    const Rows samples = rowsOf(plane, parts, part).every(step);
    float *mean = plane.at(means, part), *direction = plane.at(directions, part), *normal = plane.at(normals, part);
    const auto centred = [&](int64_t i, int64_t c) { return samples(i, c) - mean[c]; };

    for (int64_t i = threadIdx.x; i < count; i += kByBlock) weights[i] = 1.f / count;
    combineRows(weights, samples, count, channels, mean);
    for (int64_t c = threadIdx.x; c < channels; c += kByBlock) direction[c] = centred(0, c);
    for (int round = 0;; ++round) {
      findNormal(plane, direction, normal);
      if (round == kPowerIterations) break;
      for (int64_t i = warpIndex(); i < count; i += kByBlock / kWarp) {
        const float along = warpSum(channels, [&](int64_t c) { return centred(i, c) * normal[c]; });
        if (laneIndex() == 0) weights[i] = along;
      }
      combineRows(weights, centred, count, channels, direction);
    }
  }

  // By a warp, for 32 tokens. Each lane keeps the projection of one.
  __device__ void project(const Plane& plane, int level, int64_t first) const {
    const Parts parts = partsAt(plane, level);
    const int64_t own = first + laneIndex(), end = min(first + kWarp, parts.tokens);
    float along = 0;
    for (int64_t i = first; i < end;) {
      const int64_t part = parts.partOf(i), start = parts.startOf(part);
      const Rows rows = rowsOf(plane, parts, part);
      const float* normal = plane.at(normals, part);
      for (const int64_t stop = min(parts.startOf(part + 1), end); i < stop; ++i) {
        const float dot = warpSum(points.columns, [&](int64_t c) { return rows(i - start, c) * normal[c]; });
        if (i == own) along = dot;
      }
    }
    if (own < keys.length()) keys.at(plane)[own] = own < parts.tokens ? parts.keyFor(own, along) : kLastKey;
  }

  // Gives the i-th token along the directions to its part of the next level.
  __device__ void deal(const Plane& plane, int level, int64_t i) const {
    const Parts parts = partsAt(plane, level);
    if (i >= parts.tokens) return;
    Key& key = keys.at(plane)[i];
    key = keyOf(partsAt(plane, level + 1).partOf(i), parts.positions[parts.tokenOf(key, parts.partOf(i))]);
  }

  __device__ void writePosition(const Plane& plane, int64_t i) const {
    const Parts parts = partsAt(plane, 0);
    if (i < parts.tokens) parts.positions[i] = indexOf(keys.at(plane)[i]);
  }
};

}  // namespace

void CudaBlocks::sortIntoBlocks(const View& points, const Blocks& blocks, const Pinned& pinned, const View& metric,
                                const View& order) {
  Gpu gpu = newGpu();
  forEachCell(gpu, order, [=] __device__(Plane plane, int64_t, int64_t rank) {
    plane.at<int64_t>(order)[rank] = blocks.order.present() ? plane.at<int64_t>(blocks.order)[rank] : rank;
  });

  const int depth = depthOf(ceilDiv(points.rows, blocks.size));
  const auto mostParts = [&](int level) { return int64_t{1} << partBits(level, depth); };
  const auto vectors = [&] { return zerosFor(gpu, {order, mostParts(kSortLevels - 1), points.columns}); };
  const Sorter s{points, metric, order, blocks, pinned, KeyRows(gpu, order), vectors(), vectors(), vectors()};
  for (int level = 0; level < kSortLevels; ++level) {
    if (!mayCut(level, depth)) continue;
    forEachCell<kByBlock>(gpu, {order, mostParts(level)},
                          [=] __device__(Plane plane, int64_t part, int64_t) { s.fit(plane, level, part); });
    forEachCell<kByWarp>(gpu, {order, ceilDiv(points.rows, kWarp)},
                         [=] __device__(Plane plane, int64_t i, int64_t) { s.project(plane, level, i * kWarp); });
    s.keys.sort(gpu);
    forEachCell(gpu, order, [=] __device__(Plane plane, int64_t, int64_t i) { s.deal(plane, level, i); });
    s.keys.sort(gpu);
    forEachCell(gpu, order, [=] __device__(Plane plane, int64_t, int64_t i) { s.writePosition(plane, i); });
  }
}

}  // namespace attnpack::cuda
