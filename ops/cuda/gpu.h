// Launches and scratch memory for the kernels. All work is queued on ORT's stream, and the host never waits for it.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>
#include <vector>

#include "ops/native/ort_kernel_api.h"
#include "ops/native/view.h"

namespace attnpack::cuda {

inline constexpr int kWarp = 32;
inline constexpr unsigned kAllLanes = 0xffffffff;

void check(cudaError_t error);

// The size of a grid. Unlike dim3 it does not wrap round, so a launch can refuse one that is too large.
struct Extent {
  Extent(int64_t x, int64_t y = 1, int64_t z = 1) : x(x), y(y), z(z) {}

  int64_t x, y, z;  // At most 2³¹ − 1, 65,535 and 65,535
};

#ifdef __CUDACC__
// The memory that a launch's `sharedBytes` asked for, aligned to 16 bytes. The emulator has its own.
template <typename T>
__device__ T* dynamicShared() {
  extern __shared__ __align__(16) unsigned char dynamicSharedBytes[];
  return reinterpret_cast<T*>(dynamicSharedBytes);
}
#endif

// The device, for the length of one primitive.
class Gpu {
 public:
  explicit Gpu(const ort::KernelContext* context);
  Gpu(const Gpu&) = delete;
  ~Gpu();

  int sharedLimit() const;  // Bytes a block, static and dynamic together: 64 KiB on sm_75, 99 KiB or more after it

  // Scratch memory, aligned to 256 bytes. Everything that was launched while this object lived may use it.
  template <typename T>
  T* unzeroed(int64_t count) {
    return static_cast<T*>(allocate(count, sizeof(T)));
  }
  template <typename T>
  T* zeroed(int64_t count) {
    T* memory = unzeroed<T>(count);
    zero(memory, static_cast<size_t>(count) * sizeof(T));
    return memory;
  }

  void zero(void* memory, size_t bytes) const;

  // An empty grid does nothing. A launch that fails throws.
  template <typename... Parameters, typename... Args>
  void launch(void (*kernel)(Parameters...), Extent grid, dim3 block, size_t sharedBytes, const Args&... args) const {
    if (grid.x == 0 || grid.y == 0 || grid.z == 0) return;
    const cudaLaunchConfig_t config = configure(reinterpret_cast<const void*>(kernel), grid, block, sharedBytes);
    check(cudaLaunchKernelEx(&config, kernel, args...));
  }

 private:
  void* allocate(int64_t count, size_t size);
  cudaLaunchConfig_t configure(const void* kernel, Extent grid, dim3 block, size_t sharedBytes) const;

  const ort::KernelContext* context_;
  int device_ = 0;
  cudaStream_t stream_ = nullptr;
  const ort::MemoryInfo* place_ = nullptr;
  ort::Allocator* allocator_ = nullptr;
  std::vector<void*> allocations_;
};

// The base of each group of primitives.
class OnGpu {
 protected:
  // Each primitive gets its own, so that its scratch memory goes when it returns.
  Gpu newGpu() const { return Gpu(context_); }

  const ort::KernelContext* context_ = nullptr;
};

}  // namespace attnpack::cuda
