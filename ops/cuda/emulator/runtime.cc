// The CUDA runtime's functions. A launch runs at once, a block at a time. These variables are read for each primitive:
//
//   ATTNPACK_EMULATOR_ORDER  forward (the default), reverse or shuffled: the order of blocks, warps and lanes
//   ATTNPACK_EMULATOR_SM     the compute capability: 75, 80 (the default), 89, 90 or 120
#include <cuda_runtime.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <set>

#include "ops/cuda/emulator/memory.h"

namespace emulator {
namespace {

constexpr size_t kSharedWithoutOptIn = 48 << 10;

int sm = 80;
std::string lastError;
std::set<const void*> optedIn;

std::string setting(const char* name, const char* fallback) {
  const char* value = std::getenv(name);
  return value ? value : fallback;
}

int sharedLimit() { return (sm == 75 ? 64 : sm == 80 ? 163 : sm == 90 ? 227 : 99) << 10; }

cudaError_t failure(const std::string& message) {
  lastError = message;
  return cudaErrorLaunchFailure;
}

std::vector<int> inOrder(size_t count) {
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  const std::string name = setting("ATTNPACK_EMULATOR_ORDER", "forward");
  if (name == "reverse") std::reverse(order.begin(), order.end());
  if (name == "shuffled") {
    std::shuffle(order.begin(), order.end(), std::mt19937(count));
  }
  return order;
}

// A warp's lanes stay together.
std::vector<int> threadOrder(int count) {
  std::vector<int> order;
  const std::vector<int> lanes = inOrder(warpSize);
  for (const int warp : inOrder((count + warpSize - 1) / warpSize)) {
    for (const int lane : lanes) {
      if (warp * warpSize + lane < count) order.push_back(warp * warpSize + lane);
    }
  }
  return order;
}

size_t volume(dim3 size) { return size_t{size.x} * size.y * size.z; }

const char* brokenLimit(const cudaLaunchConfig_t& config, const void* kernel) {
  const dim3 grid = config.gridDim, block = config.blockDim;
  if (config.stream != providerStream()) return "the launch is not on the provider's stream";
  if (volume(block) == 0 || volume(block) > 1024 || block.z > 64) return "invalid block size";
  if (volume(grid) == 0 || grid.x > INT32_MAX || grid.y > UINT16_MAX || grid.z > UINT16_MAX) return "invalid grid size";
  // A test may change the device after a kernel has opted in, so only the fact that it did is kept.
  const size_t limit = optedIn.count(kernel) ? sharedLimit() : kSharedWithoutOptIn;
  return config.dynamicSmemBytes > limit ? "too much shared memory" : nullptr;
}

}  // namespace

int computeCapability() { return sm; }

cudaStream_t providerStream() {
  static char identity;
  return reinterpret_cast<cudaStream_t>(&identity);
}

cudaError_t launch(const cudaLaunchConfig_t& config, const void* kernel, Work work) {
  if (const char* limit = brokenLimit(config, kernel)) return failure(limit);
  gridDim = config.gridDim;
  blockDim = config.blockDim;
  const DeviceAccess access;
  SharedMemory shared(config.dynamicSmemBytes);
  const std::vector<int> threads = threadOrder(static_cast<int>(volume(blockDim)));
  for (const int block : inOrder(volume(gridDim))) {
    blockIdx = {block % gridDim.x, block / gridDim.x % gridDim.y, block / gridDim.x / gridDim.y};
    if (const std::string error = runBlock(work, threads); !error.empty()) return failure(error);
    shared.afterBlock();
  }
  return cudaSuccess;
}

}  // namespace emulator

const char* cudaGetErrorString(cudaError_t) { return emulator::lastError.c_str(); }

cudaError_t cudaSetDevice(int) {
  emulator::sm = std::stoi(emulator::setting("ATTNPACK_EMULATOR_SM", "80"));
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) {
  *value = emulator::sharedLimit();
  return cudaSuccess;
}

// Only nvcc knows how much static shared memory a kernel has. scripts/cuda/report.ts shows it.
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, const void*) {
  attributes->sharedSizeBytes = 0;
  return cudaSuccess;
}

cudaError_t cudaFuncSetAttribute(const void* kernel, cudaFuncAttribute, int bytes) {
  if (bytes > emulator::sharedLimit()) return emulator::failure("too much shared memory");
  emulator::optedIn.insert(kernel);
  return cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t stream) {
  if (stream != emulator::providerStream()) return emulator::failure("the memset is not on the provider's stream");
  const emulator::DeviceAccess access;
  std::memset(memory, value, bytes);
  return cudaSuccess;
}
