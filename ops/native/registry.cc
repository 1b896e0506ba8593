#include "ops/native/registry.h"

#include <charconv>
#include <cstdio>
#include <cstring>
#include <deque>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <string_view>

namespace attnpack {
namespace {

constexpr const char* kDomain = "ai.attnpack";
// A model keeps each body of an operator in a domain of its own, "ai.attnpack.0" and so on. ORT finds a kernel only by
// its exact domain, and takes about 0.3 ms of every session's creation for each operator in each domain. So a host may
// list the numbers that its model uses. Without a list, these many are served, as ops/core/format.ts expects.
constexpr const char* kDomainsOption = "attnpack.domains";
constexpr int kDefaultDomains = 16;
constexpr int kDefaultFlashDomains = 64;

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
    GetInputCharacteristic = [](const CustomOp* self, size_t i) {
      return i < of(self).op.requiredInputs ? ort::kRequired : ort::kOptional;
    };
    GetInputMemoryType = [](const CustomOp*, size_t) { return ort::kDeviceMemory; };
    GetOutputTypeCount = [](const CustomOp* self) { return 1 + of(self).op.stateOutputs.size(); };
    GetOutputType = [](const CustomOp* self, size_t i) {
      const Type declared = i == 0 ? Type::kAny : of(self).op.stateOutputs[i - 1];
      return static_cast<int>(declared == Type::kAny ? of(self).type : declared);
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

struct Domain {
  ort::CustomOpDomain* handle = nullptr;
  std::deque<Variant> variants;

  Domain(const std::string& name, bool onlyFlash, const Device& device) {
    ort::check(ort::CreateCustomOpDomain(name.c_str(), &handle));
    for (const Operator& op : operators()) {
      if (onlyFlash && std::string_view(op.name) != "FlashAttn") continue;
      for (const Type type : {Type::kFloat32, Type::kFloat16}) {
        ort::check(ort::CustomOpDomain_Add(handle, &variants.emplace_back(op, type, device)));
      }
    }
  }
};

void addDomain(ort::SessionOptions* options, const std::string& name, bool onlyFlash, const Device& device) {
  // Never freed: sessions point into it, and may outlive this library's static objects.
  static auto* const domains = new std::map<std::pair<std::string, bool>, Domain>;
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  const Domain& domain = domains->try_emplace({name, onlyFlash}, name, onlyFlash, device).first->second;
  ort::check(ort::AddCustomOpDomain(options, domain.handle));
}

std::string numberedDomain(int number) { return kDomain + ("." + std::to_string(number)); }

// The numbers in the session's option, such as "3 12", if it has one.
std::optional<std::set<int>> listedDomains(const ort::SessionOptions* options) {
  int isListed = 0;
  ort::check(ort::HasSessionConfigEntry(options, kDomainsOption, &isListed));
  if (!isListed) return std::nullopt;
  size_t size = 0;
  ort::check(ort::GetSessionConfigEntry(options, kDomainsOption, nullptr, &size));
  std::string text(size, '\0');
  ort::check(ort::GetSessionConfigEntry(options, kDomainsOption, text.data(), &size));

  std::set<int> numbers;
  const char* next = text.c_str();
  const char* const end = next + std::strlen(next);
  while (next != end) {
    int number = 0;
    const auto [stop, error] = std::from_chars(next, end, number);
    if (error != std::errc() || number < 0) reject(kDomainsOption, "numbers with spaces between them", text.c_str());
    numbers.insert(number);
    next = stop + std::strspn(stop, " ");
  }
  return numbers;
}

}  // namespace

void addOperator(const Operator& op) { operators().push_back(op); }

ort::Status* registerOperators(ort::SessionOptions* options, const ort::ApiBase* base, const Device& device) noexcept {
  // An ORT too old for our API still has version 1, which is enough to say so.
  static const bool supported = [&] {
    const void* table = base->GetApi(device.apiVersion);
    ort::table = table ? table : base->GetApi(1);
    std::sscanf(base->GetVersionString(), "%*d.%d", &ort::minorVersion);
    return table != nullptr;
  }();
  return guarded("attnpack", [&] {
    if (!supported) {
      reject("ONNX Runtime", "1." + std::to_string(device.apiVersion) + " or later", base->GetVersionString());
    }
    addDomain(options, kDomain, false, device);
    if (const auto listed = listedDomains(options)) {
      for (const int number : *listed) addDomain(options, numberedDomain(number), false, device);
      return;
    }
    for (int number = 0; number < kDefaultFlashDomains; number++) {
      addDomain(options, numberedDomain(number), number >= kDefaultDomains, device);
    }
  });
}

}  // namespace attnpack
