// What the blocks that a query block does not list add to all of its outputs.
#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/block_rows.h"
#include "ops/cpu/primitives/blocks.h"

namespace attnpack::cpu::ISA {
namespace {

// A line for each key block: −∞ in the lanes of the query blocks that list it, and 0 in the others.
const float* hideListed(const BlockLists& lists, const QueryRange& range, Workspace& space) {
  float* hidden = space.take(lists.capacity * kTile);
  std::fill_n(hidden, lists.capacity * kTile, 0.f);
  for (int64_t i = 0; i < range.count; ++i) {
    forEachListed(lists, range.entry, range.head, range.first + i,
                  [&](int64_t m) { hidden[m * kTile + i] = -kInfinity; });
  }
  return hidden;
}

// Whether the product of two blocks' means is larger than the error that pooling is estimated to cause.
bool passesGate(const Attention& a, const BlockEstimate& estimate, const QueryRange& range, int64_t n, int64_t m) {
  const auto product = [&](const View& queries, const View& keys) {
    const float* q = queries.at<float>(range.entry, range.head, n);
    const float* k = keys.at<float>(range.entry, sharedHead(a, keys, range.head), m);
    Vec sum{};
    for (int64_t c = 0; c < keys.columns; c += kLanes)
      sum += load(q + c, keys.columns - c) * load(k + c, keys.columns - c);
    return std::abs(sumOf(sum));
  };
  const Pooled &q = estimate.queries, &k = estimate.keys;
  return !k.deviations.present() ||
         product(q.means, k.means) > product(q.deviations, k.means) + product(q.means, k.deviations);
}

}  // namespace

void CpuBlocks::rectifyTail(const Attention& a, const BlockEstimate& estimate) {
  const double cost = kReadCost * a.lists.capacity * (a.k.columns + a.v.columns);
  forQueryBlocks(newHost(), a, cost, [&](const QueryRange& range, Workspace& space) {
    const float* hidden = hideListed(a.lists, range, space);
    const int64_t blocks = a.lists.keys.blocksOf(range.entry), channels = a.v.columns;
    for (int64_t i = 0, n = range.first; i < range.count; ++i, ++n) {
      const float* shares = estimate.shares.at<float>(range.entry, range.head, n);
      float *shift = a.lists.shifts.at<float>(range.entry, range.head, n), gain = 1;
      for (int64_t m = 0; m < blocks; ++m) {
        if (hidden[m * kTile + i] < 0 || !passesGate(a, estimate, range, n, m)) continue;
        const float* value = estimate.values.at<float>(range.entry, sharedHead(a, a.v, range.head), m);
        for (int64_t c = 0; c < channels; ++c) shift[c] += shares[m] * value[c];
        gain -= shares[m];
      }
      *a.lists.gains.at<float>(range.entry, range.head, n) = gain;
    }
  });
}

void CpuBlocks::correctTail(const Attention& attention, const BlockEstimate& estimate) {
  Attention a = attention;
  a.q = estimate.queries.means;
  a.emptyRowsAreNan = false;
  const int64_t channels = a.v.columns, width = padded(channels);
  forQueryBlocks(
      newHost(), a, double(a.k.rows) * (a.k.columns + channels), [&](const QueryRange& range, Workspace& space) {
        const int64_t entry = range.entry, head = range.head, blocks = a.lists.keys.blocksOf(entry);
        const float* hidden = hideListed(a.lists, range, space);
        const float* logSizes = a.landmarks.logWeights.at<float>(entry, sharedHead(a, a.k, head));
        const BlockKeys keys(a, entry, head, space);
        float* logits = space.take(kTile * kTile);
        QueryTile exact(a, range, logits, nullptr, space), pooled(a, range, logits, nullptr, space);
        const auto absorb = [&](QueryTile& tile, const KeyTile& rows, const auto& change,
                                const Upcoming& upcoming = {}) {
          tile.absorb(rows, [&](float* lines) { Lines{lines, rows.count, range.count}.update(change); }, upcoming);
        };

        for (int64_t m = 0; m < blocks; ++m) {
          const auto hide = [=](Vec s, int64_t, int64_t lane) { return s + load(hidden + m * kTile + lane); };
          keys.keys.forEachTile(m, [&](const Run& run) {
            absorb(exact, keys.read(run), hide, keys.ahead({run.first + run.count, run.count}));
          });
        }
        for (int64_t first = 0; first < blocks; first += kTile) {
          absorb(pooled, landmarkTile(a, entry, head, first, blocks), [=](Vec s, int64_t line, int64_t lane) {
            return s + logSizes[first + line] + load(hidden + (first + line) * kTile + lane);
          });
        }

        float *truth = space.take(kTile * width), *guess = space.take(kTile * width);
        exact.writeOutput(Rows::of(truth, range.count, channels));
        pooled.writeOutput(Rows::of(guess, range.count, channels));
        for (int64_t i = 0, n = range.first; i < range.count; ++i, ++n) {
          const float* shares = estimate.shares.at<float>(entry, head, n);
          float *shift = a.lists.shifts.at<float>(entry, head, n), skipped = 0;
          for (int64_t m = 0; m < blocks; ++m) skipped += hidden[m * kTile + i] < 0 ? 0 : shares[m];
          for (int64_t c = 0; c < channels; ++c) shift[c] = skipped * (truth[i * width + c] - guess[i * width + c]);
          *a.lists.gains.at<float>(entry, head, n) = 1;
        }
      });
}

}  // namespace attnpack::cpu::ISA
