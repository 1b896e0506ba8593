// One step of a softmax over listed keys in 8 bits. As in int8_softmax.cc, logits are in base 2, and each value's step
// joins its key's logit.
#ifdef __AVX512F__

#include "ops/cpu/primitives/int8_lists.h"
#include "ops/cpu/primitives/int8_simd.h"
#include "ops/cpu/primitives/logits.h"

namespace attnpack::cpu::ISA {
namespace {

constexpr int kListVectors = kListQueries / kLanes;
constexpr int kListRows = 8;

// Calls finish(row, vector, sums) with the products of the lines and each row of quads, which starts at rowAt(row).
// Rows come kListRows at a time. One side's bytes are signed, and the other's not.
template <bool LinesAreSigned, typename RowAt, typename Finish>
[[gnu::always_inline]] inline void multiplyRows(RowAt rowAt, int64_t depthStride, const Quad* lines, int64_t rows,
                                                int64_t depth, const int32_t* starts, Finish finish) {
  for (int64_t row = 0; row < rows; row += kListRows) {
    const Quad* scalars[kListRows];
    Ints sums[kListRows][kListVectors];
#pragma GCC unroll 8
    for (int r = 0; r < kListRows; ++r) {
      scalars[r] = rowAt(row + r);
#pragma GCC unroll 2
      for (int v = 0; v < kListVectors; ++v) sums[r][v] = starts ? loadAs<Ints>(starts + v * kLanes) : Ints{};
    }
    int64_t k = 0;
    do {
      Ints line[kListVectors];
#pragma GCC unroll 2
      for (int v = 0; v < kListVectors; ++v) line[v] = loadAs<Ints>(lines + k * kListQueries + v * kLanes);
#pragma GCC unroll 8
      for (int r = 0; r < kListRows; ++r) {
        const Ints x = scalars[r][k * depthStride] + Ints{};
#pragma GCC unroll 2
        for (int v = 0; v < kListVectors; ++v) {
          sums[r][v] = LinesAreSigned ? addProducts(sums[r][v], x, line[v]) : addProducts(sums[r][v], line[v], x);
        }
      }
    } while (++k < depth);
#pragma GCC unroll 8
    for (int r = 0; r < kListRows; ++r) {
#pragma GCC unroll 2
      for (int v = 0; v < kListVectors; ++v) finish(row + r, v, toFloats(sums[r][v]));
    }
  }
}

}  // namespace

// Calls finish(key, vector, sums). Keys beyond the last, up to a multiple of kListRows, repeat it.
template <typename Finish>
[[gnu::always_inline]] inline void Int8ListSoftmax::multiplyKeys(const RoundedRows& table, const ListedKeys& keys,
                                                                 Finish finish) const {
  const auto keyAt = [table, keys](int64_t key) {
    const int64_t row = keys.rows[std::min(key, keys.count - 1)];
    const int64_t later = keys.rows[std::min(key + 2 * kListRows, keys.count - 1)];
    __builtin_prefetch(table.keys + later * table.keyQuads);
    return table.keys + row * table.keyQuads;
  };
  multiplyRows<true>(keyAt, 1, queries_, keys.count, ceilDiv(a_.q.columns, 4), starts_, finish);
}

Matrix Int8ListSoftmax::score(const RoundedRows& table, const ListedKeys& keys) {
  float keySteps[kMostKeys] = {};
  for (int64_t key = 0; key < keys.count; ++key) keySteps[key] = table.scales[keys.rows[key]].keyStep;
  const Vec steps[] = {load(steps_), load(steps_ + kLanes)};
  const Vec origins[] = {load(origin_), load(origin_ + kLanes)};
  multiplyKeys(table, keys, [&, logits = logits_](int64_t key, int v, Vec sums) {
    store(logits + key * kListQueries + v * kLanes, sums * steps[v] * keySteps[key] + origins[v]);
  });
  if (const float cap = a_.logits.softcap) {
    for (float* at = logits_; at < logits_ + keys.count * kListQueries; at += kLanes) {
      store(at, tanh(load(at) / cap) * cap);
    }
  }
  return {logits_, kListQueries};
}

// Gives logits relative to `origin`, which is in base e, and the largest for each query. Spare keys get −∞.
void Int8ListSoftmax::scoreForWeights(const RoundedRows& table, const ListedKeys& keys, float* origin, float* top) {
  float keySteps[kMostKeys], shifts[kMostKeys];
  const int64_t rounded = ceilDiv(keys.count, kListRows) * kListRows;
  for (int64_t key = 0; key < keys.count; ++key) {
    const RowScales& scales = table.scales[keys.rows[key]];
    keySteps[key] = scales.keyStep;
    shifts[key] = scales.logValueStep + (keys.logWeights ? keys.logWeights[key] * (1 / kLn2) : 0);
    __builtin_prefetch(table.values + keys.rows[key] * table.valueQuads, 0, 2);
  }
  std::fill(keySteps + keys.count, keySteps + rounded, 0.f);
  std::fill(shifts + keys.count, shifts + rounded, -kInfinity);

  Vec tops[] = {splat(-kInfinity), splat(-kInfinity)};
  const auto keep = [&, logits = logits_](int64_t key, int v, Vec logit) {
    store(logits + key * kListQueries + v * kLanes, logit);
    tops[v] = _mm512_max_ps(logit, tops[v]);
  };
  const auto hide = [keys](int64_t key, int v, Vec logit) -> Vec {
    const uint32_t hidden = keys.hidden ? keys.hidden[std::min(key, keys.count - 1)] : 0;
    return _mm512_mask_mov_ps(logit, __mmask16(hidden >> v * kLanes), splat(-kInfinity));
  };

  if (a_.logits.softcap > 0) {
    // The cap is not indifferent to a shift, so it must see whole logits.
    score(table, keys);
    std::fill_n(origin, kListQueries, 0.f);
    for (int64_t key = 0; key < rounded; ++key) {
      for (int v = 0; v < kListVectors; ++v) {
        keep(key, v, hide(key, v, load(logits_ + key * kListQueries + v * kLanes) * (1 / kLn2) + shifts[key]));
      }
    }
  } else {
    std::copy_n(origin_, kListQueries, origin);
    const Vec steps[] = {load(steps_) / kLn2, load(steps_ + kLanes) / kLn2};
    const auto logit = [&](int64_t key, int v, Vec sums) { return sums * steps[v] * keySteps[key] + shifts[key]; };
    if (keys.hidden) {
      multiplyKeys(table, keys, [&](int64_t key, int v, Vec sums) { keep(key, v, hide(key, v, logit(key, v, sums))); });
    } else {
      multiplyKeys(table, keys, [&](int64_t key, int v, Vec sums) { keep(key, v, logit(key, v, sums)); });
    }
  }
  for (int v = 0; v < kListVectors; ++v) store(top + v * kLanes, tops[v]);
}

// The product with V sums over keys, so each quad must hold one channel of four keys.
void Int8ListSoftmax::interleaveValues(const RoundedRows& table, const ListedKeys& keys) {
  const int64_t width = table.valueQuads;
  Quad* to = values_;
  for (int64_t key = 0; key < keys.count; key += 4) {
    for (int64_t quad = 0; quad < width; quad += kLanes, to += 4 * kLanes) {
      __m512i rows[4];
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) {
        rows[i] = loadAs<__m512i>(table.values + keys.rows[std::min(key + i, keys.count - 1)] * width + quad);
      }
      const __m512i low[] = {_mm512_unpacklo_epi8(rows[0], rows[1]), _mm512_unpacklo_epi8(rows[2], rows[3])};
      const __m512i high[] = {_mm512_unpackhi_epi8(rows[0], rows[1]), _mm512_unpackhi_epi8(rows[2], rows[3])};
      store(to, Ints(_mm512_unpacklo_epi16(low[0], low[1])));
      store(to + kLanes, Ints(_mm512_unpackhi_epi16(low[0], low[1])));
      store(to + 2 * kLanes, Ints(_mm512_unpacklo_epi16(high[0], high[1])));
      store(to + 3 * kLanes, Ints(_mm512_unpackhi_epi16(high[0], high[1])));
    }
  }
}

void Int8ListSoftmax::absorb(const RoundedRows& table, const ListedKeys& keys) {
  alignas(Vec) float origin[kListQueries], stepTop[kListQueries];
  scoreForWeights(table, keys, origin, stepTop);
  float valueGains[kMostKeys] = {};
  for (int64_t key = 0; key < keys.count; ++key) valueGains[key] = table.scales[keys.rows[key]].valueGain;

  Vec rescales[kListVectors], gains[kListVectors];
  for (int v = 0; v < kListVectors; ++v) {
    const int64_t lane = v * kLanes;
    const Vec largest = load(stepTop + lane);
    const Vec shift = softmaxShift(largest) - kLogLargestWeight;
    const Vec sum = roundWeights<kListQueries>(logits_ + lane, keys.count, shift, valueGains, weights_ + lane);
    // A weight of 1 stands for this logit.
    const Vec level = load(origin + lane) + (largest - kLogLargestWeight) * kLn2;
    const Vec before = load(top_ + lane);
    const Vec top = max(before, level);
    gains[v] = exp(level - softmaxShift(top));
    rescales[v] = exp(before - softmaxShift(top));
    store(top_ + lane, top);
    store(sum_ + lane, load(sum_ + lane) * rescales[v] + sum * gains[v]);
  }

  interleaveValues(table, keys);
  const auto channelAt = [values = values_](int64_t channel) { return values + channel; };
  const auto add = [&, weighted = weighted_](int64_t channel, int v, Vec sums) {
    float* at = weighted + channel * kListQueries + v * kLanes;
    store(at, load(at) * rescales[v] + sums * gains[v]);
  };
  multiplyRows<false>(channelAt, 4 * table.valueQuads, weights_, a_.v.columns, ceilDiv(keys.count, 4), nullptr, add);
}

}  // namespace attnpack::cpu::ISA

#endif
