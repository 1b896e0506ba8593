// The vector type and scalar functions of CUDA that the kernels use.
#pragma once

#include <math.h>

#include <cstdint>
#include <cstring>
#include <type_traits>

namespace emulator {

template <typename To, typename From>
To bitCast(From from) {
  return __builtin_bit_cast(To, from);
}

}  // namespace emulator

// Aligned as on a GPU, where a misaligned vector is a fault. The alignment sanitizer reports one.
struct alignas(16) float4 {
  float x, y, z, w;
};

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

inline unsigned __float_as_uint(float x) { return emulator::bitCast<unsigned>(x); }
inline float __uint_as_float(unsigned x) { return emulator::bitCast<float>(x); }

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
