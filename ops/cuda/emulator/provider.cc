// The emulated library's entry point. It registers the kernels with ORT's CPU provider, and makes that provider look
// like CUDA's by replacing slots of the C API: tensors are copied to and from device memory around each node.
#include <cuda_runtime.h>

#include <algorithm>
#include <map>
#include <mutex>
#include <utility>

#include "ops/cuda/backend.h"
#include "ops/cuda/emulator/memory.h"

namespace emulator {
namespace {

using namespace attnpack;

constexpr int kSlots = 280;  // Those of API 18

const ort::ApiBase* realBase;
void* const* realTable;
void* table[kSlots];

template <int Index, typename Signature>
Signature* real(ort::Slot<Index, Signature>) {
  return reinterpret_cast<Signature*>(realTable[Index]);
}

template <int Index, typename Signature>
void replace(ort::Slot<Index, Signature>, std::add_pointer_t<Signature> function) {
  table[Index] = reinterpret_cast<void*>(function);
}

struct Copy {
  void *host = nullptr, *device = nullptr;
  size_t bytes = 0;
  bool isOutput = false;
};

std::map<const ort::Value*, Copy> copies;  // Of the node that is running

size_t byteSize(const ort::Value* value) {
  ort::TensorTypeAndShapeInfo* info = nullptr;
  size_t count = 0;
  int type = 0;
  ort::check(ort::GetTensorTypeAndShape(value, &info));
  ort::check(ort::GetTensorShapeElementCount(info, &count));
  ort::check(ort::GetTensorElementType(info, &type));
  ort::ReleaseTensorTypeAndShapeInfo(info);
  return count * sizeOf(static_cast<Type>(type));
}

ort::Status* getOutput(ort::KernelContext* context, size_t index, const int64_t* shape, size_t rank,
                       ort::Value** value) {
  ort::Status* status = real(ort::KernelContext_GetOutput)(context, index, shape, rank, value);
  if (!status && *value) copies[*value].isOutput = true;
  return status;
}

ort::Status* getData(ort::Value* value, void** data) {
  Copy& copy = copies[value];
  if (!copy.device && (copy.bytes = byteSize(value)) > 0) {
    ort::check(real(ort::GetTensorMutableData)(value, &copy.host));
    copy.device = allocateOnDevice(copy.bytes);
    if (!copy.device) throw std::bad_alloc();
    const DeviceAccess access;
    if (!copy.isOutput) std::memcpy(copy.device, copy.host, copy.bytes);
  }
  *data = copy.device;
  return nullptr;
}

// Tells whether the inputs are as they were.
bool copyBack() {
  const DeviceAccess access;
  bool intact = true;
  for (const auto& [value, copy] : copies) {
    if (!copy.device) continue;
    if (copy.isOutput) std::memcpy(copy.host, copy.device, copy.bytes);
    intact &= std::memcmp(copy.host, copy.device, copy.bytes) == 0;
    freeOnDevice(copy.device);
  }
  copies.clear();
  return intact;
}

decltype(ort::CustomOp::KernelComputeV2) realCompute;  // All operators share one.

ort::Status* compute(void* kernel, ort::KernelContext* context) {
  static std::mutex oneDevice;
  const std::lock_guard lock(oneDevice);
  ort::Status* status = realCompute(kernel, context);
  return copyBack() || status ? status : ort::CreateStatus(ort::kInvalidArgument, "a kernel wrote to its input");
}

ort::Status* addOperator(ort::CustomOpDomain* domain, const ort::CustomOp* op) {
  realCompute = std::exchange(const_cast<ort::CustomOp*>(op)->KernelComputeV2, compute);
  return real(ort::CustomOpDomain_Add)(domain, op);
}

const void* getApi(uint32_t version) {
  realTable = static_cast<void* const*>(realBase->GetApi(version));
  if (!realTable || version < ort::kScratchApiVersion) return realTable;
  std::copy_n(realTable, kSlots, table);
  replace(ort::CustomOpDomain_Add, addOperator);
  replace(ort::KernelContext_GetOutput, getOutput);
  replace(ort::GetTensorMutableData, getData);
  replace(ort::KernelContext_GetGPUComputeStream, [](auto, void** stream) -> ort::Status* {
    *stream = providerStream();
    return nullptr;
  });
  replace(ort::KernelContext_GetScratchBuffer, [](auto, auto, size_t bytes, void** memory) -> ort::Status* {
    *memory = allocateOnDevice(bytes);
    return nullptr;
  });
  replace(ort::AllocatorFree, [](auto, void* memory) -> ort::Status* {
    freeOnDevice(memory);
    return nullptr;
  });
  return table;
}

}  // namespace
}  // namespace emulator

extern "C" __attribute__((visibility("default"))) attnpack::ort::Status* RegisterCustomOps(
    attnpack::ort::SessionOptions* options, const attnpack::ort::ApiBase* base) {
  emulator::realBase = base;
  const attnpack::ort::ApiBase emulated{emulator::getApi, base->GetVersionString};
  return attnpack::registerOperators(options, &emulated, attnpack::cuda::deviceFor("CPUExecutionProvider"));
}
