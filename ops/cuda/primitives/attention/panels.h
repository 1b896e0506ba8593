// Queries, keys and values pass through shared memory in panels: some rows, and 128 bytes of each.
//
// Rows lie 144 bytes apart. So 16 bytes from each of eight consecutive rows cover all 32 banks once, as do the 128
// bytes of one row. Every 16-byte access to a panel, ldmatrix included, has one of these two forms or is a broadcast.
#pragma once

#include "ops/cuda/elements.h"
#include "ops/cuda/primitives/attention/plan.h"
#include "ops/cuda/tensor_cores.h"

namespace attnpack::cuda::attention {

inline constexpr int kCopyBytes = 16;

// Whether all rows start and end on a multiple of `count` elements in memory.
__device__ inline bool isAligned(const View& view, int count) {
  const int64_t start = reinterpret_cast<intptr_t>(view.data) / (view.type == Type::kFloat16 ? 2 : 4);
  return ((start | view.batchStride | view.headStride | view.rowStride | view.columns) & (count - 1)) == 0;
}

// One head of a tensor, as a source of panels of `Element`.
template <typename Element>
struct Source {
  __device__ Source(const View& view, int entry, int head)
      : first(rowOf(view, entry, head)),
        rowStride(view.rowStride),
        columns(int(view.columns)),
        copiesDirectly(sizeOf(view.type) == sizeof(Element) && isAligned(view, kCopyBytes / sizeof(Element))) {}

  Row first;
  int64_t rowStride;
  int columns;
  bool copiesDirectly;
};

template <typename Element, int kRows>
struct alignas(kCopyBytes) Panel {
  static constexpr int kColumns = 128 / sizeof(Element), kCopyColumns = kCopyBytes / sizeof(Element);

  Element at[kRows][kColumns + kCopyColumns];

  // All threads call it, and then finishCopies. Row r starts offsetOf(r) elements into the source. Where that is
  // negative, and beyond the source's columns, the panel gets zeros.
  template <typename OffsetOf>
  __device__ void fetch(const Source<Element> source, int firstColumn, const OffsetOf& offsetOf) {
    if (source.copiesDirectly) {
      constexpr int kThreadsARow = kColumns / kCopyColumns, kRowsAtOnce = kThreads / kThreadsARow;
      const int column = threadIdx.x % kThreadsARow * kCopyColumns;
#pragma unroll
      for (int done = 0; done < kRows; done += kRowsAtOnce) {
        const int row = done + threadIdx.x / kThreadsARow;
        const int64_t offset = offsetOf(row);
        const bool exists = offset >= 0 && firstColumn + column < source.columns;
        const Element* from = static_cast<const Element*>(source.first.data);
        startCopy(&at[row][column], from + (exists ? offset + firstColumn + column : 0), exists);
      }
    } else {
      const int column = threadIdx.x % kColumns;
#pragma unroll 4
      for (int done = 0; done < kRows; done += kThreads / kColumns) {
        const int row = done + threadIdx.x / kColumns;
        const int64_t offset = offsetOf(row);
        const bool exists = offset >= 0 && firstColumn + column < source.columns;
        store(&at[row][column], exists ? source.first[offset + firstColumn + column] : 0.f);
      }
    }
  }
};

// The panels that hold a row. Even a row without columns takes one, since every tile needs a step to score it.
template <typename Element>
HOST_DEVICE constexpr int panelsFor(int64_t columns) {
  return columns > 0 ? int(ceilDiv(columns, Panel<Element, 1>::kColumns)) : 1;
}

}  // namespace attnpack::cuda::attention
