// Emulated memory. What has not been written is poison: a NaN in both float types, and a huge integer.
#pragma once

#include <cstddef>
#include <vector>

namespace emulator {

void poison(void* memory, size_t bytes);

// Global memory. Each allocation has its exact size, so AddressSanitizer sees the first byte beyond it.
void* allocateOnDevice(size_t bytes);  // Null if there is too little
void freeOnDevice(void* memory);

// Global memory can be touched only while one of these exists.
struct DeviceAccess {
  DeviceAccess();
  ~DeviceAccess();
};

// The shared memory of one launch, which its blocks use in turn.
class SharedMemory {
 public:
  explicit SharedMemory(size_t dynamicBytes);
  ~SharedMemory();

  void afterBlock();

 private:
  size_t dynamicBytes_;
  bool surveyed_ = false;
  std::vector<char*> usedPages_;  // Of all kernels' static memory, those that the first block wrote to
};

}  // namespace emulator
