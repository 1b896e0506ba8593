// Work that is spread over the heads of a batch, and the rows that one head reads.
#pragma once

#include "ops/cuda/elements.h"
#include "ops/cuda/for_each.h"
#include "ops/native/primitives/tokens.h"

namespace attnpack::cuda {

// Every `step`-th of the chosen rows of one head, measured from an origin.
struct Rows {
  Row first;
  int64_t stride;
  const int64_t* positions = nullptr;  // 0, 1, 2… if null
  int64_t step = 1;
  Row origin = {};  // Zero if null

  __device__ Row operator[](int64_t index) const {
    const int64_t position = positions ? positions[index * step] : index * step;
    return {static_cast<char*>(first.data) + position * stride * (first.isHalf ? 2 : 4), first.isHalf};
  }
  __device__ float operator()(int64_t index, int64_t column) const {
    return (*this)[index][column] - (origin.data ? origin[column] : 0);
  }

  __device__ Rows every(int64_t nth) const { return {first, stride, positions, nth, origin}; }
  __device__ Rows less(Row row) const { return {first, stride, positions, step, row}; }
  __device__ Rows less(float* row) const { return less(Row{row, false}); }
};

// One head of one entry. It may read views that have fewer heads, which are shared.
struct Plane {
  int64_t entry, head, heads;

  __device__ int64_t index() const { return entry * heads + head; }

  template <typename T = float>
  __device__ T* at(const View& view, int64_t row = 0, int64_t column = 0) const {
    return view.at<T>(entry, sharedHead(view, head, heads), row, column);
  }
  // Null if the view is absent.
  __device__ Row row(const View& view, int64_t index = 0) const {
    return view.present() ? rowOf(view, entry, sharedHead(view, head, heads), index) : Row{};
  }

  __device__ Rows rows(const View& view) const { return {row(view), view.rowStride}; }
  __device__ Rows rows(const View& view, const Selection& chosen) const {
    return {row(view), view.rowStride, chosen.positions ? chosen.positions + entry * chosen.capacity : nullptr};
  }
  __device__ Rows rows(const View& view, const Blocks& blocks) const {
    return {row(view), view.rowStride, blocks.order.present() ? at<int64_t>(blocks.order) : nullptr};
  }
  __device__ Rows rows(const Points& points) const { return rows(points.rows, points.selection); }

  __device__ int64_t count(const Points& points) const {
    return points.selection.counts ? points.selection.counts[entry] : points.rows.rows;
  }
};

// Items of work: rows × columns of them for each head of each entry.
struct Cells {
  Cells(int64_t batch, int64_t heads, int64_t rows, int64_t columns)
      : batch(batch), heads(heads), rows(rows), columns(columns) {}
  Cells(const View& planes, int64_t rows, int64_t columns = 1) : Cells(planes.batch, planes.heads, rows, columns) {}
  Cells(const View& view) : Cells(view, view.rows, view.columns) {}

  int64_t count() const { return batch && heads && rows && columns ? batch * heads * rows * columns : 0; }

  int64_t batch, heads, rows, columns;
};

template <typename Body>
struct AtCell {
  Cells cells;
  Body body;

  __device__ void operator()(int64_t item) const {
    const int64_t line = item / cells.columns, plane = line / cells.rows;
    body(Plane{plane / cells.heads, plane % cells.heads, cells.heads}, line % cells.rows, item % cells.columns);
  }
};

// Who works on a cell. A block may go on to another, so it must pass a barrier before it writes to shared memory.
inline constexpr int kByThread = 1, kByWarp = kWarp, kByBlock = kForEachThreads;

// Calls body(plane, row, column) for each cell. Neighbours in the grid get neighbouring columns.
template <int kThreadsACell = kByThread, typename Body>
void forEachCell(const Gpu& gpu, const Cells& cells, const Body& body) {
  launchForEach<kThreadsACell>(gpu, cells.count(), AtCell<Body>{cells, body});
}

// Unzeroed scratch memory, of float32 unless a type is given.
inline View scratchFor(Gpu& gpu, const Cells& cells, Type type = Type::kFloat32) {
  void* data = gpu.unzeroed<char>(cells.count() * sizeOf(type));
  return View::of(data, type, cells.batch, cells.heads, cells.rows, cells.columns);
}

inline View zerosFor(Gpu& gpu, const Cells& cells, Type type = Type::kFloat32) {
  const View view = scratchFor(gpu, cells, type);
  gpu.zero(view.data, cells.count() * sizeOf(type));
  return view;
}

}  // namespace attnpack::cuda
