// The CPU library's entry point.
#include "ops/cpu/instruction_set.h"
#include "ops/native/registry.h"
#include "ops/native/stay_loaded.h"

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

namespace attnpack::cpu {

// primitives/backend.cc, compiled once for each.
namespace baseline {
std::unique_ptr<Backend> makeBackend(ort::KernelContext*);
}
namespace avx2 {
std::unique_ptr<Backend> makeBackend(ort::KernelContext*);
}
namespace avx512 {
std::unique_ptr<Backend> makeBackend(ort::KernelContext*);
}

namespace {

BackendFactory chooseBackend() {
  [[maybe_unused]] const std::string name = chooseInstructionSet();
#ifdef __x86_64__
  if (name == "avx512") return avx512::makeBackend;
  if (name == "avx2") return avx2::makeBackend;
#endif
  return baseline::makeBackend;
}

}  // namespace
}  // namespace attnpack::cpu

extern "C" EXPORTED attnpack::ort::Status* RegisterCustomOps(attnpack::ort::SessionOptions* options,
                                                             const attnpack::ort::ApiBase* base) {
#if defined(_WIN32) || defined(__APPLE__)
  attnpack::stayLoaded();  // Their linkers have no -z nodelete.
#endif
  return attnpack::registerOperators(options, base, {"CPUExecutionProvider", attnpack::cpu::chooseBackend});
}
