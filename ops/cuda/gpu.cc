#include "ops/cuda/gpu.h"

#include <mutex>
#include <new>
#include <set>

namespace attnpack::cuda {
namespace {

// A kernel gets more than 48 KiB of shared memory only if it opts in. Asking for all there is, once, keeps concurrent
// runs from lowering each other's limit.
void allowSharedMemory(const void* kernel, int device, int limit) {
  static std::mutex mutex;
  static std::set<std::pair<int, const void*>> allowed;
  const std::lock_guard lock(mutex);
  const std::pair key{device, kernel};
  if (allowed.count(key)) return;
  cudaFuncAttributes attributes{};
  check(cudaFuncGetAttributes(&attributes, kernel));
  check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                             limit - static_cast<int>(attributes.sharedSizeBytes)));
  allowed.insert(key);
}

unsigned gridSize(int64_t blocks, int64_t limit) {
  if (blocks >= 0 && blocks <= limit) return static_cast<unsigned>(blocks);
  throw std::length_error("the input is too large for CUDA: it needs " + std::to_string(blocks) +
                          " blocks along an axis that has " + std::to_string(limit));
}

}  // namespace

void check(cudaError_t error) {
  if (error != cudaSuccess) throw std::runtime_error(std::string("CUDA: ") + cudaGetErrorString(error));
}

Gpu::Gpu(const ort::KernelContext* context) : context_(context) {
  // The device is wherever Q is. Any thread may run a node, and this one may last have worked for another device.
  const ort::Value* queries = nullptr;
  ort::check(ort::KernelContext_GetInput(context, 0, &queries));
  ort::check(ort::GetTensorMemoryInfo(queries, &place_));
  ort::check(ort::MemoryInfoGetId(place_, &device_));
  check(cudaSetDevice(device_));
  void* stream = nullptr;
  ort::check(ort::KernelContext_GetGPUComputeStream(context, &stream));
  stream_ = static_cast<cudaStream_t>(stream);
}

// The kernels may not have run yet. ORT's arena knows the stream of a scratch buffer, and hands the memory on only to
// work that is ordered after it.
Gpu::~Gpu() {
  for (void* memory : allocations_) {
    if (ort::Status* status = ort::AllocatorFree(allocator_, memory)) ort::ReleaseStatus(status);
  }
  if (allocator_) ort::ReleaseAllocator(allocator_);
}

int Gpu::sharedLimit() const {
  int bytes = 0;
  check(cudaDeviceGetAttribute(&bytes, cudaDevAttrMaxSharedMemoryPerBlockOptin, device_));
  return bytes;
}

void Gpu::zero(void* memory, size_t bytes) const {
  if (bytes > 0) check(cudaMemsetAsync(memory, 0, bytes, stream_));
}

void* Gpu::allocate(int64_t count, size_t size) {
  size_t bytes = 0;
  if (__builtin_mul_overflow(count, size, &bytes)) throw std::bad_alloc();
  if (!allocator_) ort::check(ort::KernelContext_GetAllocator(context_, place_, &allocator_));
  // Drivers take a null pointer to mean that an array is absent, and ORT gives one for no bytes.
  void*& memory = allocations_.emplace_back();
  ort::check(ort::KernelContext_GetScratchBuffer(context_, place_, std::max<size_t>(bytes, 1), &memory));
  if (!memory) throw std::bad_alloc();
  return memory;
}

cudaLaunchConfig_t Gpu::configure(const void* kernel, Extent grid, dim3 block, size_t sharedBytes) const {
  if (sharedBytes > 0) allowSharedMemory(kernel, device_, sharedLimit());
  cudaLaunchConfig_t config{};
  config.gridDim = dim3(gridSize(grid.x, INT32_MAX), gridSize(grid.y, UINT16_MAX), gridSize(grid.z, UINT16_MAX));
  config.blockDim = block;
  config.dynamicSmemBytes = sharedBytes;
  config.stream = stream_;
  return config;
}

}  // namespace attnpack::cuda
