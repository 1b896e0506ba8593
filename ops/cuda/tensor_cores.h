// Tensor-core products and asynchronous copies, which CUDA C++ offers only as PTX.
//
// A fragment is an 8 × 8 matrix of float16 in one register of each lane: lane 4g + t holds columns 2t and 2t + 1 of row
// g, the first in the low bits. Float32 sums are spread in the same way, over two registers.
#pragma once

#include <cuda_fp16.h>

#include <cstdint>
#include <cstring>

#include "ops/cuda/gpu.h"

#ifndef __CUDACC__
#include "ops/cuda/emulator/tensor_cores.h"
#else
namespace attnpack::cuda::ptx {

__device__ constexpr bool isTuring() {
#ifdef __CUDA_ARCH__
  return __CUDA_ARCH__ < 800;
#else
  return false;
#endif
}

__device__ inline uint32_t sharedAddress(const void* pointer) {
  return static_cast<uint32_t>(__cvta_generic_to_shared(pointer));
}

// Lanes 8i to 8i + 7 name the rows of fragment i, each 16 aligned bytes of shared memory.
__device__ inline void ldmatrix(uint32_t (&to)[4], const __half* row) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(to[0]), "=r"(to[1]), "=r"(to[2]), "=r"(to[3])
               : "r"(sharedAddress(row))
               : "memory");
}

__device__ inline void ldmatrixTransposed(uint32_t (&to)[4], const __half* row) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(to[0]), "=r"(to[1]), "=r"(to[2]), "=r"(to[3])
               : "r"(sharedAddress(row))
               : "memory");
}

__device__ inline void mma16x8x8(float* upper, float* lower, uint32_t a0, uint32_t a1, uint32_t b) {
  asm volatile("mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
               : "+f"(upper[0]), "+f"(upper[1]), "+f"(lower[0]), "+f"(lower[1])
               : "r"(a0), "r"(a1), "r"(b));
}

__device__ inline float exp2(float x) {
  asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
  return x;
}

// Turing (sm_75) lacks the rest, and ptxas refuses them there even in a branch that is never taken.

__device__ inline void mma16x8x16(float* upper, float* lower, const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
  if constexpr (!isTuring()) {
    asm volatile(
        "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, "
        "{%0, %1, %2, %3};"
        : "+f"(upper[0]), "+f"(upper[1]), "+f"(lower[0]), "+f"(lower[1])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1));
  }
}

__device__ inline void cpAsync(void* to, const void* from, bool exists) {
  if constexpr (!isTuring()) {
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;"
                 :
                 : "r"(sharedAddress(to)), "l"(__cvta_generic_to_global(from)), "r"(exists ? 16 : 0)
                 : "memory");
  }
}

__device__ inline void cpAsyncWaitAll() {
  if constexpr (!isTuring()) asm volatile("cp.async.wait_all;" ::: "memory");
}

}  // namespace attnpack::cuda::ptx
#endif

namespace attnpack::cuda {

// Neighbours that one instruction loads or stores.
template <typename T, int kCount>
struct alignas(kCount * sizeof(T)) Pack {
  T at[kCount];

  __device__ static Pack& of(T* first) { return *reinterpret_cast<Pack*>(first); }
  __device__ static const Pack& of(const T* first) { return *reinterpret_cast<const Pack*>(first); }
};

// A lane's part of a fragment.
__device__ inline uint32_t roundToHalves(float first, float second) {
  const __half2 pair = __floats2half2_rn(first, second);
  uint32_t bits;
  memcpy(&bits, &pair, sizeof bits);
  return bits;
}

// Adds A · Bᵀ to 16 × 8 sums, whose rows 0–7 are `upper`. A is 16 × 16: its upper left, lower left, upper right and
// lower right fragments. B is 8 × 16: its left and right ones.
__device__ inline void multiplyAdd(float* upper, float* lower, const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
  if (ptx::isTuring()) {
    ptx::mma16x8x8(upper, lower, a[0], a[1], b0);
    ptx::mma16x8x8(upper, lower, a[2], a[3], b1);
  } else {
    ptx::mma16x8x16(upper, lower, a, b0, b1);
  }
}

// Starts to fill 16 aligned bytes of shared memory from global memory, or with zeros if there is nothing to read.
__device__ inline void startCopy(void* to, const void* from, bool exists) {
  if (ptx::isTuring()) {
    using Bytes = Pack<uint32_t, 4>;
    *static_cast<Bytes*>(to) = exists ? *static_cast<const Bytes*>(from) : Bytes{};
  } else {
    ptx::cpAsync(to, from, exists);
  }
}

// Waits for the copies that any thread of the block has started. It is also a barrier.
__device__ inline void finishCopies() {
  if (!ptx::isTuring()) ptx::cpAsyncWaitAll();
  __syncthreads();
}

}  // namespace attnpack::cuda
