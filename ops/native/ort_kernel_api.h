// The part of ONNX Runtime's C API that custom operators use. See ort_api.h.
#pragma once

#include "ops/native/ort_api.h"

namespace attnpack::ort {

struct Api;
struct CustomOpDomain;
struct KernelContext;
struct KernelInfo;
struct ShapeInferContext;

inline constexpr int kInvalidArgument = 2;  // OrtErrorCode
inline constexpr int kRequired = 0;         // OrtCustomOpInputOutputCharacteristic
inline constexpr int kOptional = 1;
inline constexpr int kDeviceMemory = 0;  // OrtMemTypeDefault

// Ends at the last field of API 17. ORT reads no further, given `version`.
struct CustomOp {
  uint32_t version;
  void* (*CreateKernel)(const CustomOp*, const Api*, const KernelInfo*);
  const char* (*GetName)(const CustomOp*);
  const char* (*GetExecutionProviderType)(const CustomOp*);
  int (*GetInputType)(const CustomOp*, size_t);
  size_t (*GetInputTypeCount)(const CustomOp*);
  int (*GetOutputType)(const CustomOp*, size_t);
  size_t (*GetOutputTypeCount)(const CustomOp*);
  void (*KernelCompute)(void*, KernelContext*);
  void (*KernelDestroy)(void*);
  int (*GetInputCharacteristic)(const CustomOp*, size_t);
  int (*GetOutputCharacteristic)(const CustomOp*, size_t);
  int (*GetInputMemoryType)(const CustomOp*, size_t);
  int (*GetVariadicInputMinArity)(const CustomOp*);
  int (*GetVariadicInputHomogeneity)(const CustomOp*);
  int (*GetVariadicOutputMinArity)(const CustomOp*);
  int (*GetVariadicOutputHomogeneity)(const CustomOp*);
  Status* (*CreateKernelV2)(const CustomOp*, const Api*, const KernelInfo*, void**);
  Status* (*KernelComputeV2)(void*, KernelContext*);
  Status* (*InferOutputShapeFn)(const CustomOp*, ShapeInferContext*);
  int (*GetStartVersion)(const CustomOp*);
  int (*GetEndVersion)(const CustomOp*);
};

inline constexpr Slot<26, Status*(const char*, CustomOpDomain**)> CreateCustomOpDomain;
inline constexpr Slot<27, Status*(CustomOpDomain*, const CustomOp*)> CustomOpDomain_Add;
inline constexpr Slot<28, Status*(SessionOptions*, CustomOpDomain*)> AddCustomOpDomain;
inline constexpr Slot<72, Status*(const MemoryInfo*, int*)> MemoryInfoGetId;
inline constexpr Slot<85, Status*(const KernelInfo*, const char*, float*)> KernelInfoGetAttribute_float;
inline constexpr Slot<86, Status*(const KernelInfo*, const char*, int64_t*)> KernelInfoGetAttribute_int64;
inline constexpr Slot<87, Status*(const KernelInfo*, const char*, char*, size_t*)> KernelInfoGetAttribute_string;
inline constexpr Slot<88, Status*(const KernelContext*, size_t*)> KernelContext_GetInputCount;
inline constexpr Slot<89, Status*(const KernelContext*, size_t*)> KernelContext_GetOutputCount;
inline constexpr Slot<90, Status*(const KernelContext*, size_t, const Value**)> KernelContext_GetInput;
inline constexpr Slot<91, Status*(KernelContext*, size_t, const int64_t*, size_t, Value**)> KernelContext_GetOutput;
inline constexpr Slot<132, void(Allocator*)> ReleaseAllocator;
inline constexpr Slot<162, Status*(const KernelInfo*, const char*, float*, size_t*)> KernelInfoGetAttributeArray_float;
inline constexpr Slot<163, Status*(const KernelInfo*, const char*, int64_t*, size_t*)>
    KernelInfoGetAttributeArray_int64;
inline constexpr Slot<193, Status*(const KernelContext*, void**)> KernelContext_GetGPUComputeStream;
inline constexpr Slot<194, Status*(const Value*, const MemoryInfo**)> GetTensorMemoryInfo;
inline constexpr Slot<237, Status*(const SessionOptions*, const char*, int*)> HasSessionConfigEntry;
inline constexpr Slot<238, Status*(const SessionOptions*, const char*, char*, size_t*)> GetSessionConfigEntry;
inline constexpr Slot<253, Status*(const KernelContext*, const MemoryInfo*, Allocator**)> KernelContext_GetAllocator;
inline constexpr Slot<274, Status*(const KernelContext*, void (*)(void*, size_t), size_t, size_t, void*)>
    KernelContext_ParallelFor;

// Only CUDA needs this slot, which is newer than the rest.
inline constexpr uint32_t kScratchApiVersion = 18;
inline constexpr Slot<277, Status*(const KernelContext*, const MemoryInfo*, size_t, void**)>
    KernelContext_GetScratchBuffer;

}  // namespace attnpack::ort
