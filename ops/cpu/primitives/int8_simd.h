// What the int8 path needs of AVX-512.
#pragma once

#include "ops/cpu/primitives/int8.h"

namespace attnpack::cpu::ISA {

inline constexpr int kLineVectors = kTile / kLanes;
inline constexpr int64_t kQuadsPerLine = kTile / 4;
inline constexpr float kLn2 = 0.693147181f;
inline constexpr float kLogLargestWeight = 7.99f;  // Just under log₂ 255
inline constexpr float kLeastStep = 0x1p-50f;      // The product of two is still normal.

// Adds to each lane the four products of its unsigned and signed bytes. It is assembly so that the compiler is never
// allowed VNNI, which some CPUs with AVX-512 lack.
[[gnu::always_inline]] inline Ints addProducts(Ints sums, Ints unsignedBytes, Ints signedBytes) {
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(unsignedBytes), "v"(signedBytes));
  return sums;
}

inline void store(Quad* to, Ints x) { std::memcpy(to, &x, sizeof x); }
inline Vec toFloats(Ints x) { return __builtin_convertvector(x, Vec); }

// Byte i of each lane is that lane of x[i], rounded into 0 to 255.
[[gnu::always_inline]] inline Ints toQuads(const Vec (&x)[4]) {
  const auto pair = [](Vec a, Vec b) { return _mm512_packs_epi32(_mm512_cvtps_epi32(a), _mm512_cvtps_epi32(b)); };
  const __m512i order = _mm512_set4_epi32(0x0f0b0703, 0x0e0a0602, 0x0d090501, 0x0c080400);
  return Ints(_mm512_shuffle_epi8(_mm512_packus_epi16(pair(x[0], x[1]), pair(x[2], x[3])), order));
}

// 2^x within 0.2%, and 0 well before it would be denormal.
inline Vec roughExp2(Vec x) {
  const Vec f = _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
  const __mmask16 matters = _mm512_cmp_ps_mask(x, splat(-100), _CMP_NLT_UQ);
  return _mm512_maskz_scalef_ps(matters, 1.0017247f + f * (0.65763628f + f * 0.33718944f), x);
}

// log₂ x within 2e-4, for normal x > 0.
inline Vec roughLog2(Vec x) {
  const Vec f = _mm512_getmant_ps(x, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero) - 1;
  return _mm512_getexp_ps(x) + f * (1.4385482f + f * (-0.67809154f + f * (0.32365038f - f * 0.08429711f)));
}

struct TokenSizes {
  Vec largest, squares;  // Squares are infinite if anything is not finite.
};

inline TokenSizes sizesOf(const float* lanes, int64_t channels) {
  Vec largest{}, squares{};
  for (int64_t c = 0; c < channels; ++c) {
    const Vec x = load(lanes + c * kTile);
    largest = max(largest, _mm512_abs_ps(x));
    squares += x * x;
  }
  return {largest, squares == squares ? squares : splat(kInfinity)};
}

// Whether a logit's rounding error is small enough, given each side's step times the other's norm.
inline bool isQuiet(float a, float b) {
  constexpr float kMostLogitNoise = 0.15f;                           // As a standard deviation
  return (a * a + b * b) / 12 <= kMostLogitNoise * kMostLogitNoise;  // Rounding to a step s has variance s² / 12.
}

// Rounds 2^(logit − shift) for one vector of queries. Returns the sum of the weights that these stand for.
template <int64_t LineLanes>
Vec roundWeights(const float* logits, int64_t keys, Vec shift, const float* valueGains, Quad* weights) {
  Vec sums[4] = {};
  for (int64_t key = 0; key < keys; key += 4) {
    Vec four[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      four[i] = roughExp2(load(logits + (key + i) * LineLanes) - shift);
      sums[i] += four[i] * valueGains[key + i];
    }
    store(weights + key / 4 * LineLanes, toQuads(four));
  }
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

}  // namespace attnpack::cpu::ISA
