#include "ops/cuda/emulator/memory.h"

#include <cstdint>
#include <cstdlib>
#include <map>

#include "ops/cuda/emulator/sanitizer.h"
#include "ops/cuda/emulator/threads.h"

extern "C" char staticSharedBegin[], staticSharedEnd[];  // From shared_memory.ld

namespace emulator {
namespace {

constexpr size_t kAlignment = 256, kPage = 4096, kLargestAllocation = size_t{1} << 32;
constexpr uint64_t kPoison = 0x7fff7fff7fff7fff;

std::map<void*, size_t> allocations;

void setDeviceAccessible(bool accessible) {
  for (const auto& [memory, bytes] : allocations) setAccessible(memory, bytes, accessible);
}

bool isPoison(const char* page) {
  uint64_t difference = 0;
  for (size_t i = 0; i < kPage / 8; ++i) difference |= reinterpret_cast<const uint64_t*>(page)[i] ^ kPoison;
  return difference == 0;
}

}  // namespace

void* dynamicSharedMemory = nullptr;

void poison(void* memory, size_t bytes) {
  for (size_t i = 0; i < bytes / 8; ++i) static_cast<uint64_t*>(memory)[i] = kPoison;
  for (size_t i = bytes / 8 * 8; i < bytes; ++i) static_cast<uint8_t*>(memory)[i] = i % 2 ? 0x7f : 0xff;
}

void* allocateOnDevice(size_t bytes) {
  void* memory = nullptr;
  if (bytes > kLargestAllocation || posix_memalign(&memory, kAlignment, bytes) != 0) return nullptr;
  poison(memory, bytes);
  setAccessible(memory, bytes, false);
  allocations[memory] = bytes;
  return memory;
}

void freeOnDevice(void* memory) {
  allocations.erase(memory);
  std::free(memory);
}

DeviceAccess::DeviceAccess() { setDeviceAccessible(true); }
DeviceAccess::~DeviceAccess() { setDeviceAccessible(false); }

SharedMemory::SharedMemory(size_t dynamicBytes) : dynamicBytes_(dynamicBytes) {
  dynamicSharedMemory = dynamicBytes > 0 ? std::malloc(dynamicBytes) : nullptr;
  poison(dynamicSharedMemory, dynamicBytes);
  poison(staticSharedBegin, staticSharedEnd - staticSharedBegin);
}

SharedMemory::~SharedMemory() { std::free(dynamicSharedMemory); }

void SharedMemory::afterBlock() {
  for (char* page = staticSharedBegin; !surveyed_ && page != staticSharedEnd; page += kPage) {
    if (!isPoison(page)) usedPages_.push_back(page);
  }
  surveyed_ = true;
  for (char* page : usedPages_) poison(page, kPage);
  poison(dynamicSharedMemory, dynamicBytes_);
}

}  // namespace emulator
