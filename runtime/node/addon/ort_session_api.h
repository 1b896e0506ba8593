// The slots of ONNX Runtime's C API that load and run a model. See ops/native/ort_api.h.
#pragma once

#include <memory>
#include <tuple>
#include <type_traits>

#include "ops/native/ort_api.h"

namespace attnpack::ort {

// External data in memory arrived one version after everything that the kernels need.
inline constexpr uint32_t kSessionApiVersion = 18;

#ifdef _WIN32
using PathChar = wchar_t;
#else
using PathChar = char;
#endif

struct CUDAProviderOptionsV2;
struct Env;
struct RunOptions;
struct Session;
struct TypeInfo;

inline constexpr Slot<3, Status*(int, const char*, Env**)> CreateEnv;
inline constexpr Slot<7, Status*(const Env*, const PathChar*, const SessionOptions*, Session**)> CreateSession;
inline constexpr Slot<8, Status*(const Env*, const void*, size_t, const SessionOptions*, Session**)>
    CreateSessionFromArray;
inline constexpr Slot<9, Status*(Session*, const RunOptions*, const char* const*, const Value* const*, size_t,
                                 const char* const*, size_t, Value**)>
    Run;
inline constexpr Slot<10, Status*(SessionOptions**)> CreateSessionOptions;
inline constexpr Slot<11, Status*(SessionOptions*, const PathChar*)> SetOptimizedModelFilePath;
inline constexpr Slot<13, Status*(SessionOptions*, int)> SetSessionExecutionMode;
inline constexpr Slot<14, Status*(SessionOptions*, const PathChar*)> EnableProfiling;
inline constexpr Slot<17, Status*(SessionOptions*)> DisableMemPattern;
inline constexpr Slot<19, Status*(SessionOptions*)> DisableCpuMemArena;
inline constexpr Slot<20, Status*(SessionOptions*, const char*)> SetSessionLogId;
inline constexpr Slot<21, Status*(SessionOptions*, int)> SetSessionLogVerbosityLevel;
inline constexpr Slot<22, Status*(SessionOptions*, int)> SetSessionLogSeverityLevel;
inline constexpr Slot<23, Status*(SessionOptions*, int)> SetSessionGraphOptimizationLevel;
inline constexpr Slot<24, Status*(SessionOptions*, int)> SetIntraOpNumThreads;
inline constexpr Slot<25, Status*(SessionOptions*, int)> SetInterOpNumThreads;
inline constexpr Slot<30, Status*(const Session*, size_t*)> SessionGetInputCount;
inline constexpr Slot<31, Status*(const Session*, size_t*)> SessionGetOutputCount;
inline constexpr Slot<33, Status*(const Session*, size_t, TypeInfo**)> SessionGetInputTypeInfo;
inline constexpr Slot<34, Status*(const Session*, size_t, TypeInfo**)> SessionGetOutputTypeInfo;
inline constexpr Slot<36, Status*(const Session*, size_t, Allocator*, char**)> SessionGetInputName;
inline constexpr Slot<37, Status*(const Session*, size_t, Allocator*, char**)> SessionGetOutputName;
inline constexpr Slot<39, Status*(RunOptions**)> CreateRunOptions;
inline constexpr Slot<40, Status*(RunOptions*, int)> RunOptionsSetRunLogVerbosityLevel;
inline constexpr Slot<41, Status*(RunOptions*, int)> RunOptionsSetRunLogSeverityLevel;
inline constexpr Slot<42, Status*(RunOptions*, const char*)> RunOptionsSetRunTag;
inline constexpr Slot<46, Status*(RunOptions*)> RunOptionsSetTerminate;
inline constexpr Slot<48, Status*(Allocator*, const int64_t*, size_t, int, Value**)> CreateTensorAsOrtValue;
inline constexpr Slot<49, Status*(const MemoryInfo*, void*, size_t, const int64_t*, size_t, int, Value**)>
    CreateTensorWithDataAsOrtValue;
inline constexpr Slot<50, Status*(const Value*, int*)> IsTensor;
inline constexpr Slot<55, Status*(const TypeInfo*, const TensorTypeAndShapeInfo**)> CastTypeInfoToTensorInfo;
inline constexpr Slot<56, Status*(const TypeInfo*, int*)> GetOnnxTypeFromTypeInfo;
inline constexpr Slot<63, Status*(const TensorTypeAndShapeInfo*, const char**, size_t)> GetSymbolicDimensions;
inline constexpr Slot<69, Status*(int, int, MemoryInfo**)> CreateCpuMemoryInfo;
inline constexpr Slot<78, Status*(Allocator**)> GetAllocatorWithDefaultOptions;
inline constexpr Slot<95, void(Session*)> ReleaseSession;
inline constexpr Slot<96, void(Value*)> ReleaseValue;
inline constexpr Slot<97, void(RunOptions*)> ReleaseRunOptions;
inline constexpr Slot<98, void(TypeInfo*)> ReleaseTypeInfo;
inline constexpr Slot<100, void(SessionOptions*)> ReleaseSessionOptions;
inline constexpr Slot<110, Status*(Session*, Allocator*, char**)> SessionEndProfiling;
inline constexpr Slot<124, Status*(SessionOptions*, const char*, int64_t)> AddFreeDimensionOverrideByName;
inline constexpr Slot<127, Status*(const Value*, size_t, size_t*)> GetStringTensorElementLength;
inline constexpr Slot<128, Status*(const Value*, size_t, size_t, void*)> GetStringTensorElement;
inline constexpr Slot<130, Status*(SessionOptions*, const char*, const char*)> AddSessionConfigEntry;
inline constexpr Slot<165, Status*(RunOptions*, const char*, const char*)> AddRunConfigEntry;
inline constexpr Slot<204, Status*(SessionOptions*, const CUDAProviderOptionsV2*)>
    SessionOptionsAppendExecutionProvider_CUDA_V2;
inline constexpr Slot<205, Status*(CUDAProviderOptionsV2**)> CreateCUDAProviderOptions;
inline constexpr Slot<206, Status*(CUDAProviderOptionsV2*, const char* const*, const char* const*, size_t)>
    UpdateCUDAProviderOptions;
inline constexpr Slot<208, void(CUDAProviderOptionsV2*)> ReleaseCUDAProviderOptions;
inline constexpr Slot<228, Status*(SessionOptions*, const PathChar*)> RegisterCustomOpsLibrary_V2;
inline constexpr Slot<252, Status*(Value*, size_t, size_t, char**)> GetResizedStringTensorElementBuffer;
inline constexpr Slot<279, Status*(SessionOptions*, const PathChar* const*, char* const*, const size_t*, size_t)>
    AddExternalInitializersFromFilesInMemory;

// Calls a slot whose last parameter is its result.
template <int Index, typename... Parameters, typename... Args>
auto get(Slot<Index, Status*(Parameters...)> slot, Args... args) {
  std::remove_pointer_t<std::tuple_element_t<sizeof...(Args), std::tuple<Parameters...>>> result{};
  check(slot(args..., &result));
  return result;
}

inline Allocator* defaultAllocator() { return get(GetAllocatorWithDefaultOptions); }

struct Releaser {
  void operator()(CUDAProviderOptionsV2* options) const { ReleaseCUDAProviderOptions(options); }
  void operator()(RunOptions* options) const { ReleaseRunOptions(options); }
  void operator()(Session* session) const { ReleaseSession(session); }
  void operator()(SessionOptions* options) const { ReleaseSessionOptions(options); }
  void operator()(TensorTypeAndShapeInfo* info) const { ReleaseTensorTypeAndShapeInfo(info); }
  void operator()(TypeInfo* info) const { ReleaseTypeInfo(info); }
  void operator()(Value* value) const { ReleaseValue(value); }
  void operator()(char* text) const { check(AllocatorFree(defaultAllocator(), text)); }
};

template <typename T>
using Owned = std::unique_ptr<T, Releaser>;

}  // namespace attnpack::ort
