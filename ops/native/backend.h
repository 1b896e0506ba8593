// The primitives that drivers are written in. Each works on a whole batch. Every pointer is device memory, which a
// driver never reads: what depends on the data is passed from one primitive to the next.
#pragma once

#include <initializer_list>
#include <stdexcept>

#include "ops/native/primitives/algebra.h"
#include "ops/native/primitives/attention.h"
#include "ops/native/primitives/blocks.h"
#include "ops/native/primitives/clusters.h"
#include "ops/native/primitives/near_field.h"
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
                public virtual NearFieldPrimitives,
                public virtual RecurrencePrimitives,
                public virtual WeightPrimitives,
                public virtual PruningPrimitives {
 public:
  // Attributes, heads and a broadcast batch multiply, so a few bytes of input could otherwise ask for all memory.
  void allowScratchFor(int64_t inputElements) { allowance_ += 4096. * static_cast<double>(inputElements); }

  // Zeroed scratch memory that lasts until the operator's call ends.
  template <typename T>
  T* array(std::initializer_list<int64_t> shape) {
    return static_cast<T*>(allocate(reserve(sizeof(T), shape)));
  }
  View tensor(Type type, int64_t batch, int64_t heads, int64_t rows, int64_t columns) {
    return View::of(allocate(reserve(sizeOf(type), {batch, heads, rows, columns})), type, batch, heads, rows, columns);
  }

 private:
  virtual void* allocate(int64_t bytes) = 0;

  // Gives the bytes of an array. They are counted in double, which cannot overflow and is exact for all that is
  // allowed.
  int64_t reserve(double bytes, std::initializer_list<int64_t> shape) {
    for (const int64_t size : shape) bytes *= static_cast<double>(size);
    if ((allowance_ -= bytes) >= 0) return static_cast<int64_t>(bytes);
    throw std::length_error(
        "scratch memory must be at most 1 GiB and 4 KiB for each input element, but these shapes and attributes need "
        "more");
  }

  double allowance_ = 1 << 30;
};

}  // namespace attnpack
