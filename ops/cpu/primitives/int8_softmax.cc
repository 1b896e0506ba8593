// One step of the running softmax in 8 bits.
//
// Each value's step joins its key's logit as a logarithm, so that weights are rounded in proportion to what they add
// to the output. Logits are in base 2.
#ifdef __AVX512F__

#include "ops/cpu/primitives/int8_simd.h"
#include "ops/cpu/primitives/logits.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

constexpr int kInt8Rows = 4;

// Calls finish(row, vector, sums) with the product of signed scalars and unsigned lines. Rows come kInt8Rows at a time.
template <typename Start, typename Finish>
[[gnu::always_inline]] inline void multiplyQuads(const Quad* scalars, int64_t rowStride, int64_t depthStride,
                                                 const Quad* lines, int64_t rows, int64_t depth, Start start,
                                                 Finish finish) {
  for (int64_t row = 0; row < rows; row += kInt8Rows) {
    Ints sums[kInt8Rows][kLineVectors];
#pragma GCC unroll 16
    for (int i = 0; i < kInt8Rows * kLineVectors; ++i) {
      sums[i / kLineVectors][i % kLineVectors] = start(row + i / kLineVectors) + Ints{};
    }
    int64_t k = 0;
    do {
      Ints line[kLineVectors];
#pragma GCC unroll 4
      for (int v = 0; v < kLineVectors; ++v) line[v] = loadAs<Ints>(lines + k * kTile + v * kLanes);
#pragma GCC unroll 4
      for (int r = 0; r < kInt8Rows; ++r) {
        const Ints x = scalars[(row + r) * rowStride + k * depthStride] + Ints{};
#pragma GCC unroll 4
        for (int v = 0; v < kLineVectors; ++v) sums[r][v] = addProducts(sums[r][v], line[v], x);
      }
    } while (++k < depth);
#pragma GCC unroll 4
    for (int r = 0; r < kInt8Rows; ++r) {
#pragma GCC unroll 4
      for (int v = 0; v < kLineVectors; ++v) finish(row + r, v, toFloats(sums[r][v]));
    }
  }
}

}  // namespace

// Gives logits relative to `origin`, which is in base e, and the largest for each query.
void Int8Queries::score(const Int8Keys& tile, float* logits, float* origin, float* top) const {
  const int64_t channels = a_.q.columns;
  multiply({{tile.centre, 0, 1}, {lines_, kTile}, origin, kTile, 1, channels, kTile});

  Vec steps[kLineVectors], tops[kLineVectors];
  for (int v = 0; v < kLineVectors; ++v) {
    steps[v] = load(queries_.steps + v * kLanes) / kLn2;
    tops[v] = splat(-kInfinity);
  }
  const auto multiplyKeys = [&](auto finish) {
    const auto start = [&](int64_t key) { return tile.starts[key]; };
    multiplyQuads(tile.keys.quads, 1, kTile, queries_.quads, kTile, ceilDiv(channels, 4), start, finish);
  };
  const auto keep = [&](int64_t key, int v, Vec logit) {
    store(logits + key * kTile + v * kLanes, logit);
    tops[v] = _mm512_max_ps(tops[v], logit);
  };

  if (a_.logits.softcap > 0) {
    // The cap is not indifferent to a shift, so it must see whole logits.
    multiplyKeys([&](int64_t key, int v, Vec sums) {
      const Vec whole = sums * steps[v] * (tile.keys.steps[key] * kLn2) + load(origin + v * kLanes);
      store(logits + key * kTile + v * kLanes, whole);
    });
    capLogits(a_.logits, kTile, kTile, logits);
    std::memcpy(origin, logits, kTile * sizeof(float));
    for (int64_t key = 0; key < kTile; ++key) {
      for (int v = 0; v < kLineVectors; ++v) {
        const Vec relative = load(logits + key * kTile + v * kLanes) - load(origin + v * kLanes);
        keep(key, v, relative * (1 / kLn2) + tile.logValueSteps[key]);
      }
    }
  } else {
    multiplyKeys([&](int64_t key, int v, Vec sums) {
      keep(key, v, sums * steps[v] * tile.keys.steps[key] + tile.logValueSteps[key]);
    });
  }
  for (int v = 0; v < kLineVectors; ++v) store(top + v * kLanes, tops[v]);
}

void Int8Queries::absorb(const Int8Keys& tile, const RunningSoftmax& softmax, float* logits, float* buffer) const {
  alignas(Vec) float origin[kTile], tileTop[kTile];
  score(tile, logits, origin, tileTop);

  Quad* weights = reinterpret_cast<Quad*>(buffer);
  Vec rescales[kLineVectors], gains[kLineVectors];
  for (int v = 0; v < kLineVectors; ++v) {
    const int64_t lane = v * kLanes;
    const Vec shift = load(tileTop + lane) - kLogLargestWeight;
    const Vec sum = roundWeights<kTile>(logits + lane, kTile, shift, tile.valueGains, weights + lane);
    // A weight of 1 stands for this logit. It is below the largest, so the top stays a bound that tiles are skipped by.
    const Vec level = load(origin + lane) + shift * kLn2, before = load(softmax.top + lane), top = max(before, level);
    const Vec gain = exp(level - softmaxShift(top));
    rescales[v] = exp(before - softmaxShift(top));
    gains[v] = gain * tile.largestValueStep;
    store(softmax.top + lane, top);
    store(softmax.sum + lane, load(softmax.sum + lane) * rescales[v] + sum * gain);
  }

  const auto add = [&, weighted = softmax.weighted](int64_t channel, int v, Vec sums) {
    float* at = weighted + channel * kTile + v * kLanes;
    store(at, load(at) * rescales[v] + sums * gains[v]);
  };
  multiplyQuads(tile.values, kQuadsPerLine, 1, weights, a_.v.columns, kQuadsPerLine, [](int64_t) { return 0; }, add);
}

}  // namespace attnpack::cpu::ISA

#endif
