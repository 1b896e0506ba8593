// Vectors of the instruction set that this folder is being compiled for. ISA names it, and is its namespace.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#ifdef __AVX2__
// GCC 12 takes the deliberately undefined vectors in this header for mistakes.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

#include "ops/native/view.h"

namespace attnpack::cpu::ISA {

#if defined(__AVX512F__)
inline constexpr int kLanes = 16, kRegisters = 32;
#elif defined(__AVX2__)
inline constexpr int kLanes = 8, kRegisters = 16;
#elif defined(__aarch64__)
inline constexpr int kLanes = 4, kRegisters = 32;
#else
inline constexpr int kLanes = 4, kRegisters = 16;
#endif

using Vec = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));
using EachLane = std::make_integer_sequence<int, kLanes>;

constexpr int64_t vectorsFor(int64_t count) { return ceilDiv(count, kLanes); }
constexpr int64_t padded(int64_t count) { return vectorsFor(count) * kLanes; }

inline Vec splat(float x) { return x - Vec{}; }

template <int... Lane>
Vec laneNumbers(std::integer_sequence<int, Lane...>) {
  return Vec{Lane...};
}
inline Vec laneNumbers() { return laneNumbers(EachLane{}); }

// These ignore a NaN in `x`.
inline Vec max(Vec best, Vec x) { return x > best ? x : best; }
inline Vec min(Vec best, Vec x) { return x < best ? x : best; }

// These two exchange lane i + Step of `a` with lane i of `b`, for each i without the bit Step.
template <int Step, bool Second, int... Lane>
Vec exchange(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, ((Lane & Step ? kLanes + Lane - Step : Lane) + Second * Step)...);
#else
  return __builtin_shuffle(a, b, Ints{((Lane & Step ? kLanes + Lane - Step : Lane) + Second * Step)...});
#endif
}
template <int Step>
std::pair<Vec, Vec> exchange(Vec a, Vec b) {
  return {exchange<Step, false>(a, b, EachLane{}), exchange<Step, true>(a, b, EachLane{})};
}

template <int Step = kLanes / 2>
[[gnu::always_inline]] inline void transpose(Vec (&rows)[kLanes]) {
#pragma GCC unroll 16
  for (int i = 0; i < kLanes; ++i) {
    if (i & Step) continue;
    const auto [first, second] = exchange<Step>(rows[i], rows[i | Step]);
    rows[i] = first;
    rows[i | Step] = second;
  }
  if constexpr (Step > 1) transpose<Step / 2>(rows);
}

// Lane i is the sum of rows[i]. Overwrites the rows.
template <int Step = kLanes / 2>
[[gnu::always_inline]] inline Vec sumEach(Vec (&rows)[kLanes]) {
#pragma GCC unroll 16
  for (int i = 0; i < Step; ++i) {
    const auto [first, second] = exchange<Step>(rows[i], rows[i + Step]);
    rows[i] = first + second;
  }
  if constexpr (Step > 1) return sumEach<Step / 2>(rows);
  return rows[0];
}

template <int Step = kLanes / 2, typename Combine>
float reduce(Vec x, Combine combine) {
  const auto [first, second] = exchange<Step>(x, x);
  if constexpr (Step > 1) return reduce<Step / 2>(combine(first, second), combine);
  return combine(first, second)[0];
}
inline float sumOf(Vec x) {
  return reduce(x, [](Vec a, Vec b) { return a + b; });
}
inline float maxOf(Vec x) {
  return reduce(x, [](Vec a, Vec b) { return max(a, b); });
}

// Below this, exp gives 0 instead of a denormal, which would be slow.
inline constexpr float kExpFloor = -87;

// For x ≤ 0, within 3e-7 relative. Keeps NaN.
inline Vec exp(Vec x) {
  constexpr float kLog2E = 1.44269504f;
  constexpr float kRounder = 0x1.8p23f + 127;  // Adding it leaves a biased exponent in the low bits.
  const Vec rounded = x * kLog2E + kRounder;
  const Vec f = x * kLog2E - (rounded - kRounder);
  const Vec power =
      1 + f * (0.693146978f + f * (0.24022242f + f * (0.055507338f + f * (0.00967151833f + f * 0.00132647234f))));
  return x < kExpFloor ? Vec{} : power * reinterpret_cast<Vec>(reinterpret_cast<Bits>(rounded) << 23);
}

inline Vec tanh(Vec x) {
  const Vec size = x < 0 ? -x : x, e = exp(-2 * size), y = x * x;
  const Vec far = (1 - e) / (1 + e);
  // Near 0, where 1 − e cancels, the Taylor series.
  const Vec near = x + x * y * (-1.f / 3 + y * (2.f / 15 + y * (-17.f / 315 + y * (62.f / 2835))));
  return size < 0.3f ? near : x < 0 ? -far : far;
}

}  // namespace attnpack::cpu::ISA
