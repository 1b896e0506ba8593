// Stands in for CUDA's header. There are conversions but no operators, since our arithmetic is float32.
#pragma once

#include <cuda_runtime.h>

struct __half {
  _Float16 value;
};

struct alignas(4) __half2 {
  __half x, y;
};

inline float __half2float(__half x) { return x.value; }
inline __half __float2half_rn(float x) { return {static_cast<_Float16>(x)}; }
inline __half __float2half(float x) { return __float2half_rn(x); }
inline __half __ushort_as_half(unsigned short bits) { return emulator::bitCast<__half>(bits); }
inline unsigned short __half_as_ushort(__half x) { return emulator::bitCast<unsigned short>(x); }

inline __half2 __halves2half2(__half x, __half y) { return {x, y}; }
inline __half2 __floats2half2_rn(float x, float y) { return {__float2half_rn(x), __float2half_rn(y)}; }
inline __half2 __float22half2_rn(float2 x) { return __floats2half2_rn(x.x, x.y); }
inline float __low2float(__half2 x) { return __half2float(x.x); }
inline float __high2float(__half2 x) { return __half2float(x.y); }
inline float2 __half22float2(__half2 x) { return {__low2float(x), __high2float(x)}; }
