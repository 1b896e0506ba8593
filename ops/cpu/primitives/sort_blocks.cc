// Sorts tokens into blocks by cutting them, again and again, across their principal direction.
#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/block_rows.h"
#include "ops/cpu/primitives/blocks.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

// Orders tokens by their projection, and then by position. Integers compare faster, and give a NaN a place.
uint64_t sortKey(float along, int64_t position) {
  along += 0.f;  // −0 becomes 0.
  const auto bits = loadAs<uint32_t>(&along);
  return uint64_t{bits >> 31 ? ~bits : bits | 1u << 31} << 32 | uint32_t(position);
}

// The principal direction of some rows of one head.
class Direction {
 public:
  Direction(const Rows& all, const Rows& metric, Workspace& space)
      : all_(all),
        width_(padded(all.columns)),
        metric_(readRows(metric, space.take(all.columns * width_), width_)),
        sample_(space.take(kDirectionSamples * width_)),
        origin_(space.take(width_)),
        direction_(space.take(width_)),
        normal_(space.take(width_)) {}

  void fit(const int64_t* positions, int64_t total) {
    const int64_t step = ceilDiv(total, kDirectionSamples), count = ceilDiv(total, step);
    for (int64_t i = 0; i < count; ++i) readRows(all_.from(positions[i * step], 1), sample_ + i * width_, 0);
    std::copy_n(sample_, width_, origin_);
    // Measuring from one of them gives equal points exactly their own mean.
    subtract(origin_, count);
    float weights[kDirectionSamples];
    std::fill_n(weights, count, 1.f / count);
    combine(weights, count);
    subtract(direction_, count);
    std::copy_n(sample_, width_, direction_);

    for (int round = 0; round < kPowerIterations; ++round) {
      findNormal();
      for (int64_t i = 0; i < count; ++i) {
        Vec sum{};
        for (int64_t c = 0; c < width_; c += kLanes) sum += load(sample_ + i * width_ + c) * load(normal_ + c);
        weights[i] = sumOf(sum);
      }
      combine(weights, count);
    }
    findNormal();
  }

  void project(const int64_t* positions, int64_t count, uint64_t* keys) const {
    constexpr int64_t kAhead = 8;
    withFloats(all_.type, all_.data, [&, all = all_](const auto* data) {
      for (int64_t i = 0; i < count; ++i) {
        if (i + kAhead < count) prefetch(all, positions[i + kAhead]);
        Vec sum{};
        for (int64_t c = 0; c < all.columns; c += kLanes) {
          sum += (load(data + positions[i] * all.stride + c, all.columns - c) - load(origin_ + c)) * load(normal_ + c);
        }
        keys[i] = sortKey(sumOf(sum), positions[i]);
      }
    });
  }

 private:
  void subtract(const float* row, int64_t count) {
    for (float* point = sample_; point < sample_ + count * width_; point += width_) {
      for (int64_t c = 0; c < width_; c += kLanes) store(point + c, load(point + c) - load(row + c));
    }
  }

  void combine(const float* weights, int64_t count) {
    multiply({{weights, 0, 1}, {sample_, width_}, direction_, 0, 1, count, all_.columns});
  }

  // normal = metric · direction, with the direction scaled so that powers do not overflow.
  void findNormal() {
    float largest = 0;
    for (int64_t c = 0; c < all_.columns; ++c) largest = std::max(largest, std::abs(direction_[c]));
    for (int64_t c = 0; largest > 0 && c < all_.columns; ++c) direction_[c] /= largest;
    multiply({{direction_, 0, 1}, metric_, normal_, 0, 1, all_.columns, all_.columns});
  }

  const Rows all_;
  const int64_t width_;
  const Matrix metric_;
  float *const sample_, *const origin_, *const direction_, *const normal_;
};

// Sorts the positions of one head's free tokens. They stay ascending within each part.
struct Sorter {
  Direction direction;
  int64_t* positions;
  uint64_t *keys, *ranked;  // Room for all tokens
  int64_t tokens, size, blocks = ceilDiv(tokens, size);

  int64_t partsAt(int level) const {
    int depth = 0;
    while (int64_t{1} << depth < blocks) ++depth;
    return int64_t{1} << (level * depth / kSortLevels);
  }

  int64_t startOf(int64_t part, int64_t parts) const { return std::min(tokens, ceilDiv(part * blocks, parts) * size); }

  // Depth first, so that small parts stay in the cache.
  void sort(int level, int64_t part) {
    const int64_t parts = partsAt(level), first = startOf(part, parts), count = startOf(part + 1, parts) - first;
    if (count <= size) return;
    const int64_t children = partsAt(level + 1), ways = children / parts;
    if (ways > 1) {
      direction.fit(positions + first, count);
      direction.project(positions + first, count, keys + first);
      split(part * ways, ways, children);
    }
    for (int64_t child = part * ways; child < (part + 1) * ways; ++child) sort(level + 1, child);
  }

  // Deals the keys of `ways` consecutive parts out to them, by halving.
  void split(int64_t part, int64_t ways, int64_t parts) {
    const int64_t first = startOf(part, parts), end = startOf(part + ways, parts);
    if (ways == 1) {
      std::transform(keys + first, keys + end, positions + first, [](uint64_t key) { return uint32_t(key); });
      return;
    }
    const int64_t middle = startOf(part + ways / 2, parts);
    if (middle < end) {
      std::copy(keys + first, keys + end, ranked + first);
      std::nth_element(ranked + first, ranked + middle, ranked + end);
      const uint64_t pivot = ranked[middle];
      for (int64_t i = first, low = first, high = middle; i < end; ++i) {
        const bool below = keys[i] < pivot;
        ranked[below ? low : high] = keys[i];
        low += below;
        high += !below;
      }
      std::copy(ranked + first, ranked + end, keys + first);
    }
    split(part, ways / 2, parts);
    split(part + ways / 2, ways / 2, parts);
  }
};

}  // namespace

void CpuBlocks::sortIntoBlocks(const View& points, const Blocks& blocks, const Pinned& pinned, const View& metric,
                               const View& order) {
  Host host = newHost();
  const int64_t planes = order.batch * order.heads, tokens = points.rows;
  uint64_t* scratch = host.array<uint64_t>(planes * 2 * tokens);
  host.forEach(planes, kSortLevels * kReadCost * tokens * points.columns, [&](int64_t plane, Workspace& space) {
    const int64_t entry = plane / order.heads, head = plane % order.heads;
    const BlockRows rows(points, blocks, entry, head, order.heads);
    int64_t* positions = order.at<int64_t>(entry, head);
    for (int64_t rank = 0; rank < tokens; ++rank) positions[rank] = rows.position(rank);

    const Pinned::Free free = pinned.freeBlocks(blocks, entry);
    const int64_t first = free.first * blocks.size, end = std::min(free.end * blocks.size, blocks.counts[entry]);
    if (first >= end) return;
    const Rows ownMetric = Rows::of(metric, entry, head / (order.heads / metric.heads), 0, metric.rows);
    uint64_t* keys = scratch + plane * 2 * tokens;
    Sorter{{rows.all(), ownMetric, space}, positions + first, keys, keys + tokens, end - first, blocks.size}.sort(0, 0);
  });
}

}  // namespace attnpack::cpu::ISA
