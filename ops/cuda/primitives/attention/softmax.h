// The online softmax (Milakov and Gimelshein, "Online normalizer calculation for softmax", 2018).
#pragma once

#include "ops/cuda/reductions.h"
#include "ops/cuda/softmax_shift.h"
#include "ops/cuda/tensor_cores.h"

namespace attnpack::cuda::attention {

// Of the rows that a thread has a share of.
template <typename Products>
struct Softmax {
  float top[Products::kOwnRows];
  float sum[Products::kOwnRows] = {};  // Over this thread's keys, until the end

  __device__ Softmax() {
#pragma unroll
    for (float& x : top) x = -kInfinity;
  }

  // Turns logits into weights, and shrinks what earlier tiles gave to match.
  __device__ void weigh(Products& products) {
    // It multiplies only differences: the lowest float, a common mask, would overflow.
    constexpr float kLog2E = 1.44269504f;
#pragma unroll
    for (int i = 0; i < Products::kOwnRows; ++i) {
      float newTop = top[i];
#pragma unroll
      for (const float logit : products.logits[i]) newTop = fmaxf(newTop, logit);
      newTop = warpReduce<Products::kRowLanes>(newTop, Max{});
      const float shift = softmaxShift(newTop), shrink = ptx::exp2((top[i] - shift) * kLog2E);
      top[i] = newTop;
      sum[i] *= shrink;
      products.scaleOutputs(i, shrink);
#pragma unroll
      for (float& x : products.logits[i]) {
        x = ptx::exp2(fmaf(x - shift, kLog2E, Products::kWeightExponent));
        sum[i] += x;
      }
    }
  }

  // Divides the outputs by the sums. `ifEmpty` is for a row that saw nothing.
  __device__ void finish(Products& products, float ifEmpty) {
#pragma unroll
    for (int i = 0; i < Products::kOwnRows; ++i) {
      const float total = warpReduce<Products::kRowLanes>(sum[i], Sum{}), inverse = 1 / total;
#pragma unroll
      for (float& x : products.outputs[i]) x = total == 0 ? ifEmpty : x * inverse;
      sum[i] = total / (1 << Products::kWeightExponent);
    }
  }
};

}  // namespace attnpack::cuda::attention
