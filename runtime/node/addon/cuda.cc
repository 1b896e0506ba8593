#include "runtime/node/addon/cuda.h"

#ifdef __linux__
#include <dlfcn.h>
#endif

namespace attnpack::node {

std::optional<int> countCudaDevices() {
#ifdef __linux__
  if (void* driver = dlopen("libcuda.so.1", RTLD_LAZY)) {
    const auto initialise = reinterpret_cast<int (*)(unsigned)>(dlsym(driver, "cuInit"));
    const auto getCount = reinterpret_cast<int (*)(int*)>(dlsym(driver, "cuDeviceGetCount"));
    int count = 0;
    if (initialise && getCount) return initialise(0) == 0 && getCount(&count) == 0 ? count : 0;
  }
#endif
  return std::nullopt;
}

void appendCudaProvider(ort::SessionOptions* options, int device) {
  const ort::Owned<ort::CUDAProviderOptionsV2> cuda(ort::get(ort::CreateCUDAProviderOptions));
  const std::string number = std::to_string(device);
  const char *key = "device_id", *value = number.c_str();
  ort::check(ort::UpdateCUDAProviderOptions(cuda.get(), &key, &value, 1));
  ort::check(ort::SessionOptionsAppendExecutionProvider_CUDA_V2(options, cuda.get()));
}

}  // namespace attnpack::node
