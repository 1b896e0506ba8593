// Threads and memory for the kernels.
#pragma once

#include <cstdlib>
#include <memory>
#include <vector>

#include "ops/native/ort_kernel_api.h"

namespace attnpack::cpu {

inline constexpr int kCacheLine = 64;

// A thread's working memory for the length of one task. It is kept for the thread's next task, so it should hold
// tiles, not whole tensors.
class Workspace {
 public:
  // Uninitialised, and aligned to a cache line.
  template <typename T = float>
  T* take(int64_t count) {
    return static_cast<T*>(takeBytes(static_cast<size_t>(count) * sizeof(T)));
  }

 private:
  void* takeBytes(size_t bytes);

  size_t taken_ = 0;
};

class Host {
 public:
  explicit Host(const ort::KernelContext* context) : context_(context) {}

  // Zeroed, aligned to a cache line, and freed with the host. Not for use inside tasks.
  void* allocate(size_t bytes);

  template <typename T>
  T* array(int64_t count) {
    return static_cast<T*>(allocate(static_cast<size_t>(count) * sizeof(T)));
  }

  // Calls task(index, workspace) for each index below `count`, on ORT's threads unless the work is too small to pay
  // for waking them. `cost` is that of one task, in multiply-adds of a matrix product.
  template <typename Task>
  void forEach(int64_t count, double cost, const Task& task) const {
    run(count, cost, &task,
        [](const void* state, int64_t index, Workspace& space) { (*static_cast<const Task*>(state))(index, space); });
  }

 private:
  using Function = void (*)(const void* state, int64_t index, Workspace&);
  struct Free {
    void operator()(void* memory) const { std::free(memory); }
  };

  void run(int64_t count, double cost, const void* state, Function function) const;

  const ort::KernelContext* context_;
  std::vector<std::unique_ptr<void, Free>> allocations_;
};

// The costs of reading one element from memory and of one exponential, in the units of Host::forEach.
inline constexpr double kReadCost = 8, kExpCost = 16;

}  // namespace attnpack::cpu
