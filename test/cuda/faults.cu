// Small kernels that each make one mistake, for emulator.test.ts. Usage: faults <name>. Prints the first result.
#include <cuda_runtime.h>

#include <cstdio>
#include <map>
#include <string>

#include "ops/cuda/emulator/memory.h"

namespace {

constexpr int kThreads = 64;
constexpr size_t kBytes = kThreads * sizeof(float);

template <int kStep>
__device__ float throughStaticMemory(bool written) {
  __shared__ float tile[kThreads];
  float* volatile unchecked = tile;  // Hides the array's type from the bounds sanitizer.
  if (written) unchecked[threadIdx.x + kStep] = 1;
  __syncthreads();
  return tile[0];
}

struct Case {
  void (*kernel)(float*);
  dim3 grid = 2, block = kThreads;
  size_t sharedBytes = kBytes;
};

const std::map<std::string, Case> kCases = {
    {"none", {[](float* x) { x[threadIdx.x] = throughStaticMemory<0>(true); }}},
    {"shuffles", {[](float* x) {
       // Each half of a warp sums its own lane numbers under its own mask.
       int sum = threadIdx.x % 32;
       for (int flip = 8; flip; flip /= 2) sum += __shfl_xor_sync(threadIdx.x & 16 ? 0xffff0000 : 0xffff, sum, flip);
       x[threadIdx.x] = 1000 * __shfl_down_sync(~0u, sum, 16) + sum + 0.5f * __popc(__ballot_sync(~0u, sum > 120));
     }}},
    {"last-writer", {[](float* x) { x[0] = blockIdx.x * kThreads + threadIdx.x; }}},
    {"global-overrun", {[](float* x) { x[threadIdx.x + 1] = 1; }}},
    {"static-overrun", {[](float* x) { x[threadIdx.x] = throughStaticMemory<1>(true); }}},
    {"dynamic-overrun", {[](float*) { dynamicShared<float>()[threadIdx.x + 1] = 1; }}},
    {"misaligned", {[](float* x) { x[0] = reinterpret_cast<float4*>(x + 1)->y; }}},
    {"unwritten-global", {[](float* x) { x[0] = x[1]; }}},
    {"unwritten-static", {[](float* x) { x[0] = throughStaticMemory<0>(blockIdx.x == 0); }}},
    {"unwritten-dynamic", {[](float* x) {
       if (blockIdx.x == 0) *dynamicShared<float>() = 1;
       x[0] = *dynamicShared<float>();
     }}},
    {"skipped-barrier", {[](float*) {
       if (threadIdx.x > 0) __syncthreads();
     }}},
    {"two-barriers", {[](float*) {
       if (threadIdx.x < 32) return __syncthreads();
       __syncthreads();
     }}},
    {"skipped-shuffle", {[](float* x) {
       if (threadIdx.x > 0) x[0] = __shfl_sync(~0u, 1.f, 1);
       if (threadIdx.x == 0) __syncwarp();
     }}},
    {"large-block", {[](float*) {}, 1, 1025}},
    {"tall-grid", {[](float*) {}, {1, 65536}}},
    {"large-shared", {[](float*) {}, 1, 1, 49 << 10}},
    {"host-read", {[](float* x) { x[0] = 1; }}},
};

}  // namespace

int main(int, char** argv) {
  const std::string name = argv[1];
  const Case& chosen = kCases.at(name);
  float* x = static_cast<float*>(emulator::allocateOnDevice(kBytes));
  const cudaLaunchConfig_t config{chosen.grid, chosen.block, chosen.sharedBytes, emulator::providerStream()};
  if (const cudaError_t error = cudaLaunchKernelEx(&config, chosen.kernel, x))
    return !std::puts(cudaGetErrorString(error));
  if (name == "host-read") std::printf("%g\n", x[0]);
  const emulator::DeviceAccess access;
  std::printf("%g\n", x[0]);
}
