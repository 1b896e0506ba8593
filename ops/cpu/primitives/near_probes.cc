#include "ops/cpu/primitives/near_probes.h"

#include <cmath>

namespace attnpack::cpu::ISA {
namespace {

// A bit for each lane in which `x` is above `limit`.
uint32_t bitsAbove(Vec x, Vec limit) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(x, limit, _CMP_GT_OQ);
#elif defined(__AVX2__)
  return uint32_t(_mm256_movemask_ps(Vec(x > limit)));
#else
  uint32_t bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= uint32_t{x[lane] > limit[lane]} << lane;
  return bits;
#endif
}

float cappedScore(const LogitRules& rules, const float* query, const float* key, int64_t width) {
  Vec sum{};
  for (int64_t c = 0; c < width; c += kLanes) sum += load(query + c) * load(key + c);
  const float score = sumOf(sum) * rules.scale;
  return rules.softcap > 0 ? rules.softcap * std::tanh(score / rules.softcap) : score;
}

}  // namespace

Probes::Probes(const BlockBatch& batch, Workspace& space)
    : batch_(batch),
      width_(padded(batch.a.q.columns)),
      means_(meanQueries(0, space.take(kListQueries * width_))),
      rounding_(chooseRounding(space)) {}

// The mean of each block, had it started `lag` queries earlier.
Rows Probes::meanQueries(int64_t lag, float* to) const {
  const int64_t size = batch_.near.queries.size;
  const int64_t live = batch_.near.queries.counts[batch_.entry];
  std::fill_n(to, batch_.blocks.count * width_, 0.f);
  for (int64_t lane = 0; lane < batch_.blocks.count; ++lane) {
    const int64_t start = (batch_.blocks.first + lane) * size - lag;
    const int64_t first = std::max<int64_t>(start, 0);
    const int64_t end = std::min(start + size, live);
    for (int64_t rank = first; rank < end; ++rank) {
      if (rank + kLookAhead < live) prefetch(batch_.queries.row(rank + kLookAhead), 0);
      addRow(to + lane * width_, batch_.queries.row(rank), 1.f / float(end - first));
    }
  }
  return Rows::of(to, batch_.blocks.count, batch_.a.q.columns);
}

// Probes only estimate, so they are rounded throughout if the head's first tokens suit that. A test at each step would
// let the later blocks of a batch change the earlier ones.
Rounding Probes::chooseRounding(Workspace space) const {
  if (!batch_.table.rounded) return Rounding::kNever;
  const Run first{0, std::min(kListQueries, batch_.near.queries.counts[batch_.entry])};
  const Rows queries = batch_.queries.rows(first, space.take(kListQueries * width_));
  int32_t rows[kListQueries];
  const ListedKeys keys = consecutive(0, batch_.liveKeys(), kListQueries, rows);
  const ListSoftmax trial(batch_.a, queries, batch_.table, Rounding::kWhereQuiet, space);
  return trial.suit(batch_.table, keys) ? Rounding::kAlways : Rounding::kNever;
}

// Under causality, the blocks that start at or before this key, and so do not have it as a candidate.
uint32_t Probes::blocksBefore(int64_t key) const {
  if (!batch_.near.causal) return 0;
  const int64_t past = key - batch_.nearKeys(0).firstPlace;
  const int64_t blocks = past < 0 ? 0 : std::min(past / batch_.near.queries.size + 1, kListQueries);
  return uint32_t((uint64_t{1} << blocks) - 1);
}

void Probes::choose(const KeyTable& candidates, int64_t count, const float* logSizes, uint32_t* choosers,
                    Workspace space) const {
  Attention tempered = batch_.a;
  tempered.logits.scale *= batch_.near.temper;
  const int64_t lanes = batch_.blocks.count;
  const int64_t stride = padded(lanes);
  float* const kept = space.take(count * stride);
  ListSoftmax probes(tempered, means_, candidates, rounding_, space);

  const int64_t firstHidden = batch_.near.causal ? batch_.nearKeys(0).firstPlace : count;
  alignas(Vec) float tops[kListQueries], sums[kListQueries] = {};
  std::fill_n(tops, kListQueries, -kInfinity);
  for (int64_t first = 0; first < count; first += kTile) {
    int32_t rows[kTile];
    const ListedKeys keys = consecutive(first, count, kTile, rows);
    const Matrix logits = probes.score(candidates, keys);
    uint32_t hidden[kTile];
    for (int64_t i = 0; i < keys.count; ++i) hidden[i] = first + i < firstHidden ? 0 : blocksBefore(first + i);

    for (int64_t lane = 0; lane < lanes; lane += kLanes) {
      float* const own = kept + first * stride + lane;
      const auto logSize = [&](int64_t i) { return logSizes ? logSizes[first + i] : 0.f; };
      const Vec before = load(tops + lane);
      Vec top = before;
      for (int64_t i = 0; i < keys.count; ++i) {
        Vec logit = load(logits.data + i * logits.stride + lane);
        if (hidden[i]) logit = lanesWithBit(hidden[i], lane) ? splat(-kInfinity) : logit;
        store(own + i * stride, logit);
        top = max(top, logit + logSize(i));
      }
      const Vec shift = softmaxShift(top);
      Vec sum{};
      for (int64_t i = 0; i < keys.count; ++i) sum += exp(load(own + i * stride) + logSize(i) - shift);
      store(sums + lane, load(sums + lane) * exp(before - shift) + sum);
      store(tops + lane, top);
    }
  }

  alignas(Vec) float limits[kListQueries];
  std::fill_n(limits, kListQueries, kInfinity);
  const float leastWeight = batch_.near.threshold / float(batch_.liveKeys());
  for (int64_t lane = 0; lane < lanes; ++lane) limits[lane] = tops[lane] + std::log(sums[lane] * leastWeight);
  for (int64_t key = 0; key < count; ++key) {
    uint32_t bits = 0;
    for (int64_t lane = 0; lane < lanes; lane += kLanes) {
      bits |= bitsAbove(load(kept + key * stride + lane), load(limits + lane)) << lane;
    }
    choosers[key] = bits;
  }
}

// The mean of each block's candidates, or zeros.
void Probes::writeMeanKeys(float* to) const {
  for (int64_t lane = 0; lane < batch_.blocks.count; ++lane) {
    float* const mean = to + lane * width_;
    const int64_t count = batch_.nearKeys(lane).candidates;
    std::copy_n(batch_.keySums + count / kSummedKeys * width_, width_, mean);
    for (int64_t key = count - count % kSummedKeys; key < count; ++key) addRow(mean, batch_.table.key(key));
    for (int64_t c = 0; c < width_; ++c) mean[c] /= float(std::max<int64_t>(count, 1));
  }
}

RestLandmarks Probes::summariseRest(const uint32_t* listers, Workspace& space) const {
  const Attention& a = batch_.a;
  const int64_t lanes = batch_.blocks.count;
  float* const meanKeys = space.take(kListQueries * width_);
  float* const meanValues = space.take(kListQueries * padded(a.v.columns));
  RestLandmarks rest{{Rows::of(meanKeys, lanes, a.k.columns), Rows::of(meanValues, lanes, a.v.columns)}, {}};
  writeMeanKeys(meanKeys);

  // Under causality a probe sets weights, so it must end with its block's first query.
  Workspace own = space;
  const int64_t lag = batch_.near.queries.size - 1;
  const Rows means = batch_.near.causal ? meanQueries(lag, own.take(kListQueries * width_)) : means_;
  ListSoftmax probes(a, means, batch_.table, rounding_, own);
  constexpr int64_t kStep = Int8ListSoftmax::kMostKeys;
  const int64_t firstHidden = batch_.nearKeys(0).candidates;
  const int64_t count = batch_.nearKeys(lanes - 1).candidates;
  for (int64_t first = 0; first < count; first += kStep) {
    int32_t rows[kStep];
    uint32_t hidden[kStep];
    ListedKeys keys = consecutive(first, count, kStep, rows);
    std::copy_n(listers + first, keys.count, hidden);
    for (int64_t key = std::max(first, firstHidden); key < first + keys.count; ++key) {
      hidden[key - first] |= blocksBefore(key);
    }
    keys.hidden = hidden;
    probes.absorb(batch_.table, keys);
  }
  probes.finish(rest.table.values, rest.logWeights);

  for (int64_t lane = 0; lane < lanes; ++lane) {
    const float* probe = static_cast<const float*>(means.data) + lane * width_;
    rest.logWeights[lane] -= cappedScore(a.logits, probe, meanKeys + lane * width_, width_);
  }
  return rest;
}

}  // namespace attnpack::cpu::ISA
