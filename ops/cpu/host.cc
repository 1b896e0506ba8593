#include "ops/cpu/host.h"

#include <atomic>
#include <exception>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace attnpack::cpu {
namespace {

constexpr double kSmallestParallelCost = 150e3;  // A few microseconds

// `bytes` of the memory, from its first cache line. AddressSanitizer is told that the rest is out of bounds.
void* alignedPart(void* memory, [[maybe_unused]] size_t capacity, [[maybe_unused]] size_t bytes) {
  void* part =
      static_cast<char*>(memory) + (kCacheLine - reinterpret_cast<uintptr_t>(memory) % kCacheLine) % kCacheLine;
#ifdef __SANITIZE_ADDRESS__
  ASAN_POISON_MEMORY_REGION(memory, capacity);
  ASAN_UNPOISON_MEMORY_REGION(part, bytes);
#endif
  return part;
}

// Faulting a large block in by 4 KiB pages can take longer than a linear operator's arithmetic. It is only a hint.
void askForLargePages([[maybe_unused]] void* memory, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kLargePage = 2 << 20;
  if (std::align(kLargePage, kLargePage, memory, bytes))
    madvise(memory, bytes / kLargePage * kLargePage, MADV_HUGEPAGE);
#endif
}

}  // namespace

void* Workspace::takeBytes(size_t bytes) {
  thread_local std::vector<std::vector<char>> buffers;
  if (taken_ == buffers.size()) buffers.emplace_back();
  std::vector<char>& buffer = buffers[taken_++];
  if (buffer.size() < bytes + kCacheLine) buffer = std::vector<char>(bytes + kCacheLine);
  return alignedPart(buffer.data(), buffer.size(), bytes);
}

void* Host::allocate(size_t bytes) {
  // calloc leaves the pages of a large block untouched, so spare capacity costs nothing.
  std::unique_ptr<void, Free> memory(std::calloc(bytes + kCacheLine, 1));
  if (!memory) throw std::bad_alloc();
  askForLargePages(memory.get(), bytes);
  return alignedPart(allocations_.emplace_back(std::move(memory)).get(), bytes + kCacheLine, bytes);
}

void Host::run(int64_t count, double cost, const void* state, Function function) const {
  struct Loop {
    const void* state;
    Function function;
    std::atomic<bool> failed{false};
    std::exception_ptr error{};
  } loop{state, function};

  // An exception must not unwind through ORT's threads.
  const auto step = [](void* data, size_t index) {
    Loop& loop = *static_cast<Loop*>(data);
    try {
      Workspace space;
      loop.function(loop.state, static_cast<int64_t>(index), space);
    } catch (...) {
      if (!loop.failed.exchange(true)) loop.error = std::current_exception();
    }
  };

  const auto total = static_cast<size_t>(count);
  if (count > 1 && cost * static_cast<double>(count) >= kSmallestParallelCost) {
    // With a batch count of 0, idle threads take the next index.
    ort::check(ort::KernelContext_ParallelFor(context_, step, total, 0, &loop));
  } else {
    for (size_t index = 0; index < total; ++index) step(&loop, index);
  }
  if (loop.error) std::rethrow_exception(loop.error);
}

}  // namespace attnpack::cpu
