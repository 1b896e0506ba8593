// Pools blocks, estimates their shares of the attention, and lists those to keep.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/block_rows.h"
#include "ops/cpu/primitives/blocks.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

// mean = the mean of term(x − origin) over a block.
template <typename Term>
void averageBlock(const BlockRows& rows, const Run& run, const float* origin, float* mean, const Term& term) {
  constexpr int64_t kAhead = 16;
  const Rows all = rows.all();
  std::fill_n(mean, padded(all.columns), 0.f);
  withFloats(all.type, all.data, [&](const auto* data) {
    for (int64_t rank = run.first; rank < run.first + run.count; ++rank) {
      if (rank + kAhead < all.count) prefetch(all, rows.position(rank + kAhead));
      const auto* point = data + rows.position(rank) * all.stride;
      for (int64_t c = 0; c < all.columns; c += kLanes) {
        store(mean + c, load(mean + c) + term(load(point + c, all.columns - c) - load(origin + c)));
      }
    }
  });
  for (int64_t c = 0; c < all.columns; ++c) mean[c] /= float(run.count);
}

// The masses of key blocks for a tile of queries, as sum · exp(top), with a line of each for every block.
struct BlockMasses {
  float *tops, *sums;
  int64_t queries;

  // Each line of logits counts `weight` times.
  void add(int64_t block, const float* logits, int64_t keys, float weight) const {
    for (int64_t lane = 0; lane < queries; lane += kLanes) {
      const int64_t at = block * kTile + lane;
      Vec top = load(tops + at), sum{};
      for (int64_t key = 0; key < keys; ++key) top = max(top, load(logits + key * kTile + lane));
      for (int64_t key = 0; key < keys; ++key) sum += exp(load(logits + key * kTile + lane) - top);
      store(sums + at, load(sums + at) * exp(load(tops + at) - top) + sum * weight);
      store(tops + at, top);
    }
  }

  // Turns the sums into shares. Query i sees the blocks before i + `limit`.
  void normalise(int64_t blocks, int64_t limit) const {
    for (int64_t lane = 0; lane < queries; lane += kLanes) {
      const auto sees = [&](int64_t m) { return laneNumbers() > float(m - limit - lane); };
      Vec top = splat(-kInfinity), total{};
      for (int64_t m = 0; m < blocks; ++m) top = sees(m) ? max(top, load(tops + m * kTile + lane)) : top;
      for (int64_t m = 0, at = lane; m < blocks; ++m, at += kTile) {
        store(sums + at, sees(m) ? load(sums + at) * exp(load(tops + at) - top) : Vec{});
        total += load(sums + at);
      }
      for (int64_t m = 0, at = lane; m < blocks; ++m, at += kTile)
        store(sums + at, total > 0 ? load(sums + at) / total : Vec{});
    }
  }
};

// Marks the `wanted` largest of `count` shares, and more until their sum passes `mass`. The first wins a tie.
void markLargest(const float* shares, int64_t count, int64_t wanted, float mass, int32_t* ranked, bool* marked) {
  const auto share = [=](int32_t m) { return shares[m] > kSmallestShare ? shares[m] : 0; };
  const auto before = [=](int32_t a, int32_t b) { return share(a) > share(b) || (share(a) == share(b) && a < b); };
  std::iota(ranked, ranked + count, 0);
  if (mass > 0) std::sort(ranked, ranked + count, before);
  if (mass == 0) std::nth_element(ranked, ranked + std::min(wanted, count), ranked + count, before);
  float total = 0;
  for (int64_t i = 0; i < count && (i < wanted || (mass > 0 && total <= mass)); ++i) {
    marked[ranked[i]] = true;
    total += share(ranked[i]);
  }
}

}  // namespace

void CpuBlocks::poolBlocks(const View& points, const Blocks& blocks, const Pooled& pooled, const View& logSizes,
                           int64_t* counts) {
  const View& means = pooled.means;
  const int64_t channels = points.columns;
  newHost().forEach(means.batch * means.heads, kReadCost * points.rows * channels,
                    [&](int64_t plane, Workspace& space) {
                      const int64_t entry = plane / means.heads, head = plane % means.heads;
                      const BlockRows rows(points, blocks, entry, head, means.heads);
                      float *mean = space.take(padded(channels)), *average = space.take(padded(channels));
                      if (counts) counts[plane] = blocks.blocksOf(entry);
                      for (int64_t m = 0; m < blocks.blocksOf(entry); ++m) {
                        // Summing differences from the first point gives equal points exactly their own mean.
                        const Run run = rows.block(m);
                        readRows(rows.row(run.first), mean, 0);
                        averageBlock(rows, run, mean, average, [](Vec x) { return x; });
                        for (int64_t c = 0; c < channels; ++c) mean[c] += average[c];
                        writeRows(mean, 0, Rows::of(means, entry, head, m, 1));
                        if (logSizes.present()) *logSizes.at<float>(entry, head, 0, m) = std::log(float(run.count));
                        if (!pooled.deviations.present()) continue;
                        averageBlock(rows, run, mean, average, [](Vec x) { return max(x, -x); });
                        writeRows(average, 0, Rows::of(pooled.deviations, entry, head, m, 1));
                      }
                    });
}

void CpuBlocks::estimateShares(const Attention& a, const BlockEstimate& estimate, const Pinned& pinned,
                               bool poolsKeys) {
  const int64_t channels = a.k.columns;
  const double cost = double(poolsKeys ? a.lists.capacity : a.k.rows) * (channels + kExpCost);
  forQueryBlocks(newHost(), a, cost, [&](const QueryRange& range, Workspace& space) {
    const BlockRows keys(a.k, a.lists.keys, range.entry, range.head, a.q.heads);
    const Pinned::Free free = pinned.freeBlocks(a.lists.keys, range.entry);
    const int64_t blocks = isCausal(a) ? range.first + range.count - 1 : a.lists.keys.blocksOf(range.entry);
    float *queries = space.take(padded(channels) * kTile), *logits = space.take(kTile * kTile);
    float* buffer = space.take(kTile * padded(channels));
    const BlockMasses masses{space.take(blocks * kTile), space.take(blocks * kTile), range.count};
    std::fill_n(masses.tops, blocks * kTile, -kInfinity);
    std::fill_n(masses.sums, blocks * kTile, 0.f);
    readColumns(rowsOf(estimate.queries.means, range), queries, a.logits.scale);

    for (int64_t m = 0; m < blocks; ++m) {
      const auto add = [&](Matrix rows, int64_t count, int64_t weight) {
        multiply({Scalars::of(rows), {queries, kTile}, logits, kTile, count, channels, range.count});
        capLogits(a.logits, count, range.count, logits);
        masses.add(m, logits, count, float(weight));
      };
      if (poolsKeys && free.has(m)) {
        add({estimate.keys.means.at<float>(range.entry, sharedHead(a, a.k, range.head), m), 0}, 1, keys.block(m).count);
      } else {
        keys.forEachTile(m, [&](const Run& run) { add(keys.floats(run, buffer), run.count, 1); });
      }
    }
    masses.normalise(blocks, isCausal(a) ? range.first : blocks);
    for (int64_t i = 0; i < range.count; ++i) {
      float* shares = estimate.shares.at<float>(range.entry, range.head, range.first + i);
      for (int64_t m = 0; m < blocks; ++m) shares[m] = masses.sums[m * kTile + i];
    }
  });
}

void CpuBlocks::chooseBlocks(const Attention& a, const View& shares, const BlockChoice& choice) {
  const BlockLists& lists = a.lists;
  forQueryBlocks(newHost(), a, kExpCost * kReadCost * lists.capacity, [&](const QueryRange& range, Workspace& space) {
    const auto [entry, head, first, count] = range;
    const int64_t blocks = lists.keys.blocksOf(entry), wanted = int64_t(std::ceil(choice.keep * float(blocks)));
    const Pinned::Free free = choice.pinned.freeBlocks(lists.keys, entry);
    const int64_t firstDense = choice.pinned.freeBlocks(lists.queries, entry).end;
    int32_t* ranked = space.take<int32_t>(blocks);
    bool* marked = space.take<bool>(blocks);
    for (int64_t n = first; n < first + count; ++n) {
      std::fill_n(marked, blocks, false);
      if (shares.present())
        markLargest(shares.at<float>(entry, head, n), isCausal(a) ? n : blocks, wanted, choice.mass, ranked, marked);
      if (isCausal(a)) marked[n] = true;
      const int64_t row = lists.rowOf(entry, head, n);
      for (int64_t m = 0; m < (isCausal(a) ? n + 1 : blocks); ++m) {
        const bool given = choice.given.present() && *choice.given.at<uint8_t>(entry, head, n, m);
        if (marked[m] || given || !free.has(m) || n >= firstDense || std::abs(m - n) <= choice.reach) {
          lists.indices[row * lists.capacity + lists.lengths[row]++] = int32_t(m);
        }
      }
    }
  });
}

}  // namespace attnpack::cpu::ISA
