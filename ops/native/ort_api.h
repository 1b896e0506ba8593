// The part of ONNX Runtime's C API that the kernels and the Node addon both use.
//
// No small package carries ORT's headers. `OrtApi` is an append-only table of function pointers, so we declare just
// the slots that we call. `npm run check:ort-api` compares every declaration with the real header.
#pragma once

#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <string>

namespace attnpack::ort {

inline constexpr uint32_t kApiVersion = 17;

struct Allocator;
struct MemoryInfo;
struct SessionOptions;
struct Status;
struct TensorTypeAndShapeInfo;
struct Value;

struct ApiBase {
  const void* (*GetApi)(uint32_t version);
  const char* (*GetVersionString)();
};

// Set once, from ApiBase::GetApi, before any slot is called.
inline const void* table = nullptr;
// The 24 of 1.24.3. Set with the table, but only in the kernels' library.
inline int minorVersion = 0;

template <int Index, typename Signature>
struct Slot;

template <int Index, typename Result, typename... Args>
struct Slot<Index, Result(Args...)> {
  Result operator()(Args... args) const { return static_cast<Result (*const*)(Args...)>(table)[Index](args...); }
};

inline constexpr Slot<0, Status*(int, const char*)> CreateStatus;
inline constexpr Slot<2, const char*(const Status*)> GetErrorMessage;
inline constexpr Slot<51, Status*(Value*, void**)> GetTensorMutableData;
inline constexpr Slot<60, Status*(const TensorTypeAndShapeInfo*, int*)> GetTensorElementType;
inline constexpr Slot<61, Status*(const TensorTypeAndShapeInfo*, size_t*)> GetDimensionsCount;
inline constexpr Slot<62, Status*(const TensorTypeAndShapeInfo*, int64_t*, size_t)> GetDimensions;
inline constexpr Slot<64, Status*(const TensorTypeAndShapeInfo*, size_t*)> GetTensorShapeElementCount;
inline constexpr Slot<65, Status*(const Value*, TensorTypeAndShapeInfo**)> GetTensorTypeAndShape;
inline constexpr Slot<76, Status*(Allocator*, void*)> AllocatorFree;
inline constexpr Slot<93, void(Status*)> ReleaseStatus;
inline constexpr Slot<99, void(TensorTypeAndShapeInfo*)> ReleaseTensorTypeAndShapeInfo;

inline void check(Status* status) {
  if (!status) return;
  std::string message = GetErrorMessage(status);
  ReleaseStatus(status);
  throw std::runtime_error(message);
}

}  // namespace attnpack::ort
