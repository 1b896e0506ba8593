// Strided views of device memory, which is all that drivers and primitives pass to each other.
#pragma once

#include <cstdint>
#include <limits>

// Marks what CUDA kernels call too. They may also call anything constexpr.
#ifdef __CUDACC__
#define HOST_DEVICE __host__ __device__
#else
#define HOST_DEVICE
#endif

namespace attnpack {

inline constexpr float kInfinity = std::numeric_limits<float>::infinity();

// Numbered as in ONNX.
enum class Type : int { kAny = 0, kFloat32 = 1, kInt32 = 6, kInt64 = 7, kBool = 9, kFloat16 = 10 };

constexpr int64_t sizeOf(Type type) {
  return type == Type::kInt64 ? 8 : type == Type::kFloat32 || type == Type::kInt32 ? 4 : type == Type::kFloat16 ? 2 : 1;
}

constexpr int64_t ceilDiv(int64_t a, int64_t b) { return (a + b - 1) / b; }

// [batch, heads, rows, columns]. Strides count elements, and are 0 along an axis of size 1, which so broadcasts.
// Columns are contiguous.
struct View {
  void* data = nullptr;
  Type type = Type::kAny;
  int64_t batch = 0, heads = 0, rows = 0, columns = 0;
  int64_t batchStride = 0, headStride = 0, rowStride = 0;

  // `packed` memory is ordered [batch, rows, heads, columns].
  HOST_DEVICE static View of(void* data, Type type, int64_t batch, int64_t heads, int64_t rows, int64_t columns,
                             bool packed = false) {
    View view{data, type, batch, heads, rows, columns};
    if (view.empty()) return view;  // The other sizes of an empty tensor may be too large to multiply.
    if (batch > 1) view.batchStride = heads * rows * columns;
    if (heads > 1) view.headStride = packed ? columns : rows * columns;
    if (rows > 1) view.rowStride = packed ? heads * columns : columns;
    return view;
  }

  HOST_DEVICE bool present() const { return type != Type::kAny; }
  HOST_DEVICE bool empty() const { return batch == 0 || heads == 0 || rows == 0 || columns == 0; }

  template <typename T = void>
  HOST_DEVICE T* at(int64_t entry, int64_t head, int64_t row = 0, int64_t column = 0) const {
    const int64_t index = entry * batchStride + head * headStride + row * rowStride + (columns > 1 ? column : 0);
    return static_cast<T*>(static_cast<void*>(static_cast<char*>(data) + index * sizeOf(type)));
  }
};

}  // namespace attnpack
