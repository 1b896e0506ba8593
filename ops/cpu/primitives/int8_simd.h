// What the int8 path needs of AVX-512.
#pragma once

#include "ops/cpu/primitives/int8.h"

namespace attnpack::cpu::ISA {

inline constexpr int kLineVectors = kTile / kLanes;
inline constexpr int64_t kQuadsPerLine = kTile / 4;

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

}  // namespace attnpack::cpu::ISA
