// CUDA's vector types and scalar functions. The fast approximations are exact here.
#pragma once

#include <math.h>

#include <cstdint>
#include <cstring>
#include <type_traits>

namespace emulator {

// Aligned as on a GPU, where a misaligned vector is a fault. The alignment sanitizer reports one.
template <typename T>
struct alignas(2 * sizeof(T)) Vector2 {
  T x, y;
};
template <typename T>
struct alignas(4 * sizeof(T)) Vector4 {
  T x, y, z, w;
};

template <typename To, typename From>
To bitCast(From from) {
  return __builtin_bit_cast(To, from);
}

}  // namespace emulator

using float2 = emulator::Vector2<float>;
using float4 = emulator::Vector4<float>;
using int2 = emulator::Vector2<int>;
using int4 = emulator::Vector4<int>;
using uint2 = emulator::Vector2<unsigned>;
using uint4 = emulator::Vector4<unsigned>;

inline float2 make_float2(float x, float y) { return {x, y}; }
inline float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }
inline uint4 make_uint4(unsigned x, unsigned y, unsigned z, unsigned w) { return {x, y, z, w}; }

template <typename T>
T __ldg(const T* at) {
  return *at;
}

// Of floats, both pass over a NaN.
template <typename A, typename B, typename = std::enable_if_t<sizeof(A) == sizeof(B)>>
std::common_type_t<A, B> max(A a, B b) {
  const std::common_type_t<A, B> x = a, y = b;
  return x < y || x != x ? y : x;
}
template <typename A, typename B, typename = std::enable_if_t<sizeof(A) == sizeof(B)>>
std::common_type_t<A, B> min(A a, B b) {
  const std::common_type_t<A, B> x = a, y = b;
  return y < x || x != x ? y : x;
}

// The C library declares some of these names for itself.
#define __expf expf
#define __logf logf
#define __log2f log2f
#define rsqrtf(x) (1 / sqrtf(x))
inline float __fdividef(float x, float y) { return x / y; }

// These are never fused into one instruction, and the kernels are compiled without contraction.
inline float __fadd_rn(float x, float y) { return x + y; }
inline float __fsub_rn(float x, float y) { return x - y; }
inline float __fmul_rn(float x, float y) { return x * y; }

inline int __float_as_int(float x) { return emulator::bitCast<int>(x); }
inline unsigned __float_as_uint(float x) { return emulator::bitCast<unsigned>(x); }
inline float __int_as_float(int x) { return emulator::bitCast<float>(x); }
inline float __uint_as_float(unsigned x) { return emulator::bitCast<float>(x); }

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
