// AddressSanitizer's interface. Each function is null in a process that runs without it.
#pragma once

#include <sanitizer/asan_interface.h>

#pragma weak __asan_poison_memory_region
#pragma weak __asan_unpoison_memory_region
#pragma weak __sanitizer_start_switch_fiber
#pragma weak __sanitizer_finish_switch_fiber

namespace emulator {

inline void setAccessible(const void* memory, size_t bytes, bool accessible) {
  const auto set = accessible ? __asan_unpoison_memory_region : __asan_poison_memory_region;
  if (set) set(memory, bytes);
}

}  // namespace emulator
