// Entmax in one pass over the keys. The τ of some of a row's keys is never above that of all of them, so a query holds
// on only to the keys above its τ so far, and only those that are left in the end meet V.
#include <vector>

#include "ops/cpu/primitives/kept_scores.h"
#include "ops/cpu/primitives/query_tile.h"
#include "ops/cpu/primitives/weights.h"

namespace attnpack::cpu::ISA {
namespace {

// For normal x > 0: with x = 2ᵉ m and m near 1, ln m = 2 artanh((m − 1)/(m + 1)).
Vec naturalLog(Vec x) {
  constexpr int32_t kRootHalf = 0x3f3504f3;
  const Ints exponent = (reinterpret_cast<Ints>(x) - kRootHalf) >> 23;
  const Vec m = reinterpret_cast<Vec>(reinterpret_cast<Ints>(x) - exponent * (1 << 23)), s = (m - 1) / (m + 1),
            y = s * s;
  const Vec series = 2 + y * (2.f / 3 + y * (2.f / 5 + y * (2.f / 7 + y * (2.f / 9))));
  return __builtin_convertvector(exponent, Vec) * 0.693147181f + s * series;
}

// The keys that may still get weight from one query.
class Contenders {
 public:
  void add(int64_t key, float score) {
    scores_[count_] = score;
    keys_[count_++] = key;
  }

  bool isCrowded() const { return count_ >= limit_; }

  // Drops the keys at or below τ, and makes room for another tile. Gives the score that a key must now exceed.
  float thin(Entmax entmax) {
    if (count_ > 0) search(entmax);
    const float floor = top_ + (tau_ - kMargin) * entmax.exponent();
    int64_t left = 0;
    for (int64_t i = 0; i < count_; ++i) {
      scores_[left] = scores_[i];
      keys_[left] = keys_[i];
      left += !(scores_[i] < floor);
    }
    count_ = left;
    limit_ = kGrowth * count_ + kLanes;
    scores_.resize(std::max<size_t>(scores_.size(), limit_ + kTile + kLanes));
    keys_.resize(scores_.size());
    // Where scores are so large that the floor rounds to the top, their equals must still get in.
    return std::nextafter(floor, -kInfinity);
  }

  // After `thin`. `sums` has room for a padded row.
  void mix(Entmax entmax, const Rows& values, float* sums) {
    Vec mass{};
    forEachWeight(entmax, [&](int64_t first, Vec weight, Vec) {
      store(&scores_[first], weight);
      mass += weight;
    });
    const float inverse = count_ > 0 ? 1 / sumOf(mass) : 0;
    withFloats(values.type, values.data, [&](const auto* rows) {
      for (int64_t c = 0; c < values.columns; c += kLanes) {
        Vec total{};
        for (int64_t first = 0; first < count_; first += kTile) {
          Vec sum{};
          for (int64_t i = first; i < std::min(first + kTile, count_); ++i) {
            sum += scores_[i] * load(rows + keys_[i] * values.stride + c, values.columns - c);
          }
          total += sum;
        }
        store(sums + c, total * inverse);
      }
    });
  }

 private:
  static constexpr int64_t kGrowth = 3;
  static constexpr float kMargin = 1e-6f;  // For the rounding of τ

  void search(Entmax entmax) {
    store(&scores_[count_], splat(-kInfinity));
    Vec tops = splat(top_);
    for (int64_t i = 0; i < count_; i += kLanes) tops = max(tops, load(&scores_[i]));
    // The search goes on from the last τ, as seen from the new top.
    if (const float top = maxOf(tops); top > top_) {
      tau_ = std::max(-1.f, tau_ - (top - top_) * (entmax.alpha - 1));
      top_ = top;
    }
    for (int n = 0; n < Entmax::kMostSteps; ++n) {
      Vec mass{}, slopes{};
      forEachWeight(entmax, [&](int64_t, Vec weight, Vec slope) {
        mass += weight;
        slopes += slope;
      });
      const float step = entmax.step(sumOf(mass), sumOf(slopes));
      tau_ += step;
      if (Entmax::isSettled(tau_, step)) break;
    }
  }

  // Calls visit(first, excess^p, excess^(p − 1)) for each vector of keys.
  template <typename Visit>
  void forEachWeight(Entmax entmax, const Visit& visit) {
    const float p = entmax.exponent(), shrink = entmax.alpha - 1, top = top_, tau = tau_;
    store(&scores_[count_], splat(-kInfinity));
    for (int64_t i = 0; i < count_; i += kLanes) {
      const Vec above = (load(&scores_[i]) - top) * shrink - tau, excess = above < 0 ? Vec{} : above;
      const Vec slope = p == 2 ? excess : excess > 0 ? (p == 1 ? splat(1) : exp((p - 1) * naturalLog(excess))) : Vec{};
      visit(i, slope * excess, slope);
    }
  }

  std::vector<float> scores_;
  std::vector<int64_t> keys_;
  int64_t count_ = 0, limit_ = 0;
  float top_ = -kInfinity, tau_ = -1;
};

}  // namespace

void CpuWeights::attendEntmax(const Attention& a, const PairTest& test, Entmax entmax) {
  forEachQueryTile(newHost(), a, [&](const QueryRange& range, Workspace& space) {
    Contenders rows[kTile];
    alignas(Vec) float floors[kTile] = {};
    for (KeptScores scores(a, test, range, space); scores.advance();) {
      for (int64_t i = 0; i < range.count; ++i) {
        if (rows[i].isCrowded()) floors[i] = rows[i].thin(entmax);
      }
      for (int64_t key = 0; key < scores.keys(); ++key) {
        const float* line = scores.lines() + key * kTile;
        QuerySet above = 0;
        for (int64_t lane = 0; lane < range.count; lane += kLanes) {
          above |= lanesAbove(load(line + lane), load(floors + lane)) << lane;
        }
        forEachQuery(above & scores.kept(key), [&](int i) { rows[i].add(scores.firstKey() + key, line[i]); });
      }
    }

    const Rows values = Rows::of(a.v, range.entry, sharedHead(a, a.v, range.head), 0, a.v.rows);
    const int64_t stride = padded(a.v.columns);
    float* sums = space.take(kTile * stride);
    for (int64_t i = 0; i < range.count; ++i) {
      rows[i].thin(entmax);
      rows[i].mix(entmax, values, sums + i * stride);
    }
    writeRows(sums, stride, rowsOf(a.output, range));
  });
}

}  // namespace attnpack::cpu::ISA
