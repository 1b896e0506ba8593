// Reading and writing tensors of either float type. Arithmetic is always float32.
#pragma once

#include <cuda_fp16.h>

#include "ops/native/view.h"

namespace attnpack::cuda {

__device__ inline float toFloat(float x) { return x; }
__device__ inline float toFloat(__half x) { return __half2float(x); }

__device__ inline void store(float* to, float x) { *to = x; }
__device__ inline void store(__half* to, float x) { *to = __float2half_rn(x); }

// A row whose type is known only at run time. The branch is uniform, and cheap beside the access. Inner loops that are
// bound by arithmetic should take the type as a template parameter instead.
struct Row {
  void* data;
  bool isHalf;

  __device__ float operator[](int64_t column) const {
    return isHalf ? toFloat(static_cast<const __half*>(data)[column]) : static_cast<const float*>(data)[column];
  }
  __device__ void set(int64_t column, float x) const {
    isHalf ? store(static_cast<__half*>(data) + column, x) : store(static_cast<float*>(data) + column, x);
  }
};

__device__ inline Row rowOf(const View& view, int64_t entry, int64_t head, int64_t row = 0) {
  return {view.at(entry, head, row), view.type == Type::kFloat16};
}

// Unlike a Row, this broadcasts a view of one column.
__device__ inline float elementOf(const View& view, int64_t entry, int64_t head, int64_t row, int64_t column) {
  return rowOf(view, entry, head, row)[view.columns > 1 ? column : 0];
}

// The head of `view` that serves `head`, when its heads are shared among `heads`.
HOST_DEVICE inline int64_t sharedHead(const View& view, int64_t head, int64_t heads) {
  return head / (heads / view.heads);
}

}  // namespace attnpack::cuda
