// Stands in for CUDA's header. It has no cudaMalloc, copy or synchronisation, so code that uses one does not compile.
#pragma once

#include "ops/cuda/emulator/arithmetic.h"
#include "ops/cuda/emulator/block.h"
#include "ops/cuda/emulator/collectives.h"

#define __host__
#define __device__
#define __grid_constant__
#define __launch_bounds__(...)
// AddressSanitizer guards the variables of a template or inline function only if it is local to its file.
#define __global__ static
// One block runs at a time. The tag is for shared_memory.ld.
#define __shared__ static __attribute__((abi_tag("__shared")))

enum cudaError_t { cudaSuccess, cudaErrorLaunchFailure };
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
enum cudaDeviceAttr { cudaDevAttrMaxSharedMemoryPerBlockOptin };

using cudaStream_t = struct CUstream_st*;

struct cudaFuncAttributes {
  size_t sharedSizeBytes;
};

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
};

const char* cudaGetErrorString(cudaError_t error);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr which, int device);
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, const void* kernel);
cudaError_t cudaFuncSetAttribute(const void* kernel, cudaFuncAttribute which, int value);
cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t stream);

namespace emulator {
cudaStream_t providerStream();
cudaError_t launch(const cudaLaunchConfig_t& config, const void* kernel, Work work);
}  // namespace emulator

template <typename... Parameters, typename... Args>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...), const Args&... args) {
  static_assert((sizeof(Parameters) + ... + 0) <= 4096, "too many bytes of parameters");
  const auto call = [&] { kernel(args...); };
  const auto run = [](const void* closure) { (*static_cast<decltype(&call)>(closure))(); };
  return emulator::launch(*config, reinterpret_cast<const void*>(kernel), {run, &call});
}
