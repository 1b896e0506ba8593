// The entry point of the library that is fuzzed, which has just one instruction set.
#include "ops/native/registry.h"

namespace attnpack::cpu::ISA {
std::unique_ptr<Backend> makeBackend(ort::KernelContext*);
}

extern "C" __attribute__((visibility("default"))) attnpack::ort::Status* RegisterCustomOps(
    attnpack::ort::SessionOptions* options, const attnpack::ort::ApiBase* base) {
  const auto only = []() -> attnpack::BackendFactory { return attnpack::cpu::ISA::makeBackend; };
  return attnpack::registerOperators(options, base, {"CPUExecutionProvider", only});
}
