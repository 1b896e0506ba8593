// Loads and stores that turn each element type into vectors of float32.
#pragma once

#include "ops/cpu/primitives/simd.h"

namespace attnpack::cpu::ISA {

enum class Half : uint16_t {};
using Halves = uint16_t __attribute__((vector_size(2 * kLanes)));
using Bytes = uint8_t __attribute__((vector_size(kLanes)));

template <typename Vector>
Vector loadAs(const void* from) {
  Vector x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

inline Vec load(const float* from) { return loadAs<Vec>(from); }
inline void store(float* to, Vec x) {
  // Unlike memcpy, this tells the compiler that only floats change.
  typedef float Unaligned __attribute__((vector_size(sizeof(Vec)), aligned(4)));
  *reinterpret_cast<Unaligned*>(to) = x;
}

// Not zero where true.
inline Vec load(const uint8_t* from) {
#if defined(__AVX512F__)
  return _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(loadAs<__m128i>(from)));
#elif defined(__AVX2__)
  return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(loadAs<int64_t>(from))));
#else
  return __builtin_convertvector(__builtin_convertvector(loadAs<Bytes>(from), Ints), Vec);
#endif
}

inline Vec load(const Half* from) {
#if defined(__AVX512F__)
  return _mm512_cvtph_ps(loadAs<__m256i>(from));
#elif defined(__AVX2__)
  return _mm256_cvtph_ps(loadAs<__m128i>(from));
#else
  const Bits half = __builtin_convertvector(loadAs<Halves>(from), Bits), size = half & 0x7fff;
  const Bits normal = (size << 13) + ((127 - 15) << 23);
  const Vec denormal = __builtin_convertvector(reinterpret_cast<Ints>(size), Vec) * 0x1p-24f;
  const Bits bits = size < 0x400 ? reinterpret_cast<Bits>(denormal) : size < 0x7c00 ? normal : normal | 0x7f800000;
  return reinterpret_cast<Vec>(bits | (half ^ size) << 16);
#endif
}

// Rounds to nearest, ties to even.
inline void store(Half* to, Vec x) {
#if defined(__AVX512F__)
  const __m256i halves = _mm512_maskz_cvtps_ph(0xffff, x, _MM_FROUND_TO_NEAREST_INT);
#elif defined(__AVX2__)
  const __m128i halves = _mm256_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT);
#else
  const Bits bits = reinterpret_cast<Bits>(x), size = bits & 0x7fffffff;
  const Vec magnitude = reinterpret_cast<Vec>(size);
  const Bits normal = (size - ((127 - 15) << 23) + 0xfff + (size >> 13 & 1)) >> 13;
  const Bits denormal = reinterpret_cast<Bits>(magnitude + 0.5f) & 0x7ff;  // The last bit of 0.5f is worth 2⁻²⁴.
  const Bits special = size > 0x7f800000 ? Bits{} + 0x7e00 : Bits{} + 0x7c00;
  const Bits half = magnitude < 0x1p-14f ? denormal : magnitude < 0x1p16f ? normal : special;
  const Halves halves = __builtin_convertvector(half | (bits ^ size) >> 16, Halves);
#endif
  std::memcpy(to, &halves, sizeof halves);
}

// These touch at most `count` elements, which must be positive. The other lanes read as zero.
template <typename T>
[[gnu::always_inline]] inline Vec load(const T* from, int64_t count) {
  if (count >= kLanes) return load(from);
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps((1 << count) - 1, from);
#elif defined(__AVX2__)
  if constexpr (sizeof(T) == 4) return _mm256_maskload_ps(from, __m256i(laneNumbers() < float(count)));
#endif
  T part[kLanes] = {};
  std::memcpy(part, from, count * sizeof(T));
  return load(part);
}

template <typename T>
[[gnu::always_inline]] inline void store(T* to, Vec x, int64_t count) {
  if (count >= kLanes) return store(to, x);
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) return _mm512_mask_storeu_ps(to, (1 << count) - 1, x);
#endif
  T part[kLanes];
  store(part, x);
  std::memcpy(to, part, count * sizeof(T));
}

// Calls `body` with `data` as a pointer to float or Half.
template <typename Body>
void withFloats(Type type, void* data, const Body& body) {
  type == Type::kFloat16 ? body(static_cast<Half*>(data)) : body(static_cast<float*>(data));
}

// Likewise, but also for bool.
template <typename Body>
void withElements(Type type, void* data, const Body& body) {
  type == Type::kBool ? body(static_cast<uint8_t*>(data)) : withFloats(type, data, body);
}

}  // namespace attnpack::cpu::ISA
