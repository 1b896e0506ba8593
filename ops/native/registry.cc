#include "ops/native/registry.h"

#include <cstdio>
#include <deque>

namespace attnpack {
namespace {

constexpr const char* kDomain = "ai.attnpack";
constexpr size_t kRequiredInputs = 3;

std::vector<Operator>& operators() {
  static std::vector<Operator> all;
  return all;
}

// No exception may cross into ORT.
template <typename Body>
ort::Status* guarded(const char* name, const Body& body) noexcept {
  char message[512];
  try {
    body();
    return nullptr;
  } catch (const std::bad_alloc&) {
    std::snprintf(message, sizeof message, "%s: out of memory", name);
  } catch (const std::exception& error) {
    std::snprintf(message, sizeof message, "%s: %s", name, error.what());
  }
  return ort::CreateStatus(ort::kInvalidArgument, message);
}

struct Kernel {
  const char* name;
  BackendFactory makeBackend;
  std::unique_ptr<Driver> driver;
};

// An operator for one type of Q. ORT infers the output's type from the variant that matches Q. The other inputs are
// left open, so that `bias` can have its own type and drivers can say what is wrong with one.
//
// There is no InferOutputShapeFn: ORT's context for it takes an unknown rank for a scalar, and dereferences the null
// type of an optional input that has an empty name.
struct Variant : ort::CustomOp {
  Operator op;
  Type type;
  Device device;

  static const Variant& of(const CustomOp* self) { return *static_cast<const Variant*>(self); }

  Variant(const Operator& op, Type type, const Device& device) : CustomOp{}, op(op), type(type), device(device) {
    version = ort::kApiVersion;
    GetName = [](const CustomOp* self) { return of(self).op.name; };
    GetExecutionProviderType = [](const CustomOp* self) { return of(self).device.provider; };
    GetInputTypeCount = [](const CustomOp* self) { return of(self).op.inputs; };
    GetInputType = [](const CustomOp* self, size_t i) { return static_cast<int>(i == 0 ? of(self).type : Type::kAny); };
    GetInputCharacteristic = [](const CustomOp*, size_t i) {
      return i < kRequiredInputs ? ort::kRequired : ort::kOptional;
    };
    GetInputMemoryType = [](const CustomOp*, size_t) { return ort::kDeviceMemory; };
    GetOutputTypeCount = [](const CustomOp* self) { return 1 + of(self).op.stateOutputs.size(); };
    GetOutputType = [](const CustomOp* self, size_t i) {
      return static_cast<int>(i == 0 ? of(self).type : of(self).op.stateOutputs[i - 1]);
    };
    GetOutputCharacteristic = [](const CustomOp*, size_t i) { return i == 0 ? ort::kRequired : ort::kOptional; };
    CreateKernelV2 = [](const CustomOp* self, const ort::Api*, const ort::KernelInfo* info, void** kernel) {
      const Variant& variant = of(self);
      return guarded(variant.op.name, [&] {
        *kernel = new Kernel{variant.op.name, variant.device.chooseBackend(), variant.op.create(Attributes(info))};
      });
    };
    KernelComputeV2 = [](void* state, ort::KernelContext* context) {
      const Kernel& kernel = *static_cast<const Kernel*>(state);
      return guarded(kernel.name, [&] {
        const Call call(context);
        const std::unique_ptr<Backend> backend = kernel.makeBackend(context);
        backend->allowScratchFor(call.inputElements());
        kernel.driver->run(call, *backend);
      });
    };
    KernelDestroy = [](void* state) { delete static_cast<Kernel*>(state); };
  }
};

// Never freed: sessions point into it, and may outlive this library's static objects.
struct Domain {
  ort::CustomOpDomain* handle = nullptr;
  std::deque<Variant> variants;

  explicit Domain(const Device& device) {
    ort::check(ort::CreateCustomOpDomain(kDomain, &handle));
    for (const Operator& op : operators()) {
      for (const Type type : {Type::kFloat32, Type::kFloat16}) {
        ort::check(ort::CustomOpDomain_Add(handle, &variants.emplace_back(op, type, device)));
      }
    }
  }
};

}  // namespace

void addOperator(const Operator& op) { operators().push_back(op); }

ort::Status* registerOperators(ort::SessionOptions* options, const ort::ApiBase* base, const Device& device) noexcept {
  // An ORT too old for our API still has version 1, which is enough to say so.
  static const bool supported = [&] {
    const void* table = base->GetApi(device.apiVersion);
    ort::table = table ? table : base->GetApi(1);
    return table != nullptr;
  }();
  return guarded("attnpack", [&] {
    if (!supported) {
      reject("ONNX Runtime", "1." + std::to_string(device.apiVersion) + " or later", base->GetVersionString());
    }
    static const Domain* const domain = new Domain(device);
    ort::check(ort::AddCustomOpDomain(options, domain->handle));
  });
}

}  // namespace attnpack
