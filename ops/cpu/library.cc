// The CPU library's entry point, and its choice of instruction set.
#include <cstdlib>
#include <string>

#include "ops/native/registry.h"

namespace attnpack::cpu {

// kernels/backend.cc, compiled once for each.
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

struct InstructionSet {
  const char* name;
  BackendFactory backend;  // Null if this CPU lacks it.
};

BackendFactory chooseBackend() {
  InstructionSet widestFirst[] = {{"avx512", nullptr}, {"avx2", nullptr}, {"baseline", baseline::makeBackend}};
#ifdef __x86_64__
  // Every CPU with AVX2 and FMA has F16C, which not every compiler can ask for.
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) widestFirst[1].backend = avx2::makeBackend;
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    widestFirst[0].backend = avx512::makeBackend;
  }
#endif
  const char* variable = std::getenv("ATTNPACK_ISA");
  const std::string wanted = variable ? variable : "";
  for (const auto& [name, backend] : widestFirst) {
    if (backend && (wanted.empty() || wanted == name)) return backend;
    if (wanted == name) throw std::invalid_argument("ATTNPACK_ISA=" + wanted + " is not supported by this CPU");
  }
  reject("ATTNPACK_ISA", "baseline, avx2 or avx512", '"' + wanted + '"');
}

}  // namespace
}  // namespace attnpack::cpu

extern "C" __attribute__((visibility("default"))) attnpack::ort::Status* RegisterCustomOps(
    attnpack::ort::SessionOptions* options, const attnpack::ort::ApiBase* base) {
  return attnpack::registerOperators(options, base, {"CPUExecutionProvider", attnpack::cpu::chooseBackend});
}
