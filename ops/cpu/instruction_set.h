// Which build of the kernels runs. The addon asks too, for `attnpack doctor`.
#pragma once

#include <cstdlib>
#include <stdexcept>
#include <string>

namespace attnpack::cpu {

// The widest that this CPU has, unless ATTNPACK_ISA names one.
inline std::string chooseInstructionSet() {
  struct {
    const char* name;
    bool supported;
  } widestFirst[] = {{"avx512", false}, {"avx2", false}, {"baseline", true}};
#ifdef __x86_64__
  // Every CPU with AVX2 and FMA has F16C, which not every compiler can ask for.
  widestFirst[1].supported = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  widestFirst[0].supported = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                             __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
#endif
  const char* variable = std::getenv("ATTNPACK_ISA");
  const std::string wanted = variable ? variable : "";
  for (const auto& [name, supported] : widestFirst) {
    if (supported && (wanted.empty() || wanted == name)) return name;
    if (wanted == name) throw std::invalid_argument("ATTNPACK_ISA=" + wanted + " is not supported by this CPU");
  }
  throw std::invalid_argument("ATTNPACK_ISA must be baseline, avx2 or avx512, but is \"" + wanted + '"');
}

}  // namespace attnpack::cpu
