// Joins drivers to a backend, and offers them to ONNX Runtime as custom operators.
#pragma once

#include <memory>

#include "ops/native/backend.h"
#include "ops/native/node.h"

namespace attnpack {

// An operator's kernel for one node. ORT may run it on several threads at once.
class Driver {
 public:
  virtual ~Driver() = default;
  virtual void run(const Call& call, Backend& backend) const = 0;
};

struct Operator {
  const char* name;
  size_t inputs;
  size_t requiredInputs;           // The first ones
  std::vector<Type> stateOutputs;  // Optional outputs after the first. It has the type of Q, as have those of kAny.
  std::unique_ptr<Driver> (*create)(const Attributes&);
};

void addOperator(const Operator& op);

// A driver's file defines one of these, which adds the operator when the library loads.
template <typename ConcreteDriver>
struct Registration {
  Registration(const char* name, size_t inputs, std::initializer_list<Type> stateOutputs = {},
               size_t requiredInputs = 3) {
    addOperator(
        {name, inputs, requiredInputs, stateOutputs, [](const Attributes& attributes) -> std::unique_ptr<Driver> {
           return std::make_unique<ConcreteDriver>(attributes);
         }});
  }
};

// Makes the backend for one call.
using BackendFactory = std::unique_ptr<Backend> (*)(ort::KernelContext*);

struct Device {
  const char* provider;
  BackendFactory (*chooseBackend)();       // Called when a kernel is created.
  uint32_t apiVersion = ort::kApiVersion;  // The oldest that has every slot which the backend calls
};

// The body of a library's RegisterCustomOps. A library serves one device.
ort::Status* registerOperators(ort::SessionOptions* options, const ort::ApiBase* base, const Device& device) noexcept;

}  // namespace attnpack
