// The primitives that drivers are written in. Each works on a whole batch. Every pointer is device memory, which a
// driver never reads: what depends on the data is passed from one primitive to the next.
#pragma once

#include <initializer_list>
#include <new>

#include "ops/native/primitives/algebra.h"
#include "ops/native/primitives/attention.h"
#include "ops/native/primitives/blocks.h"
#include "ops/native/primitives/clusters.h"
#include "ops/native/primitives/pruning.h"
#include "ops/native/primitives/recurrence.h"
#include "ops/native/primitives/tokens.h"
#include "ops/native/primitives/weights.h"

namespace attnpack {

class Backend : public virtual AttentionPrimitives,
                public virtual TokenPrimitives,
                public virtual ClusterPrimitives,
                public virtual AlgebraPrimitives,
                public virtual BlockPrimitives,
                public virtual RecurrencePrimitives,
                public virtual WeightPrimitives,
                public virtual PruningPrimitives {
 public:
  // Zeroed scratch memory that lasts until the operator's call ends.
  template <typename T>
  T* array(std::initializer_list<int64_t> shape) {
    return static_cast<T*>(allocate(byteSize(sizeof(T), shape)));
  }
  View tensor(Type type, int64_t batch, int64_t heads, int64_t rows, int64_t columns) {
    return View::of(allocate(byteSize(sizeOf(type), {batch, heads, rows, columns})), type, batch, heads, rows, columns);
  }

 private:
  virtual void* allocate(int64_t bytes) = 0;

  static int64_t byteSize(int64_t bytes, std::initializer_list<int64_t> shape) {
    for (const int64_t size : shape) {
      if (__builtin_mul_overflow(bytes, size, &bytes)) throw std::bad_alloc();
    }
    return bytes;
  }
};

}  // namespace attnpack
