// The CUDA library's entry point. Nothing calls CUDA before a node runs, so the library loads without a GPU.
#include "ops/cuda/backend.h"

extern "C" __attribute__((visibility("default"))) attnpack::ort::Status* RegisterCustomOps(
    attnpack::ort::SessionOptions* options, const attnpack::ort::ApiBase* base) {
  return attnpack::registerOperators(options, base, attnpack::cuda::deviceFor("CUDAExecutionProvider"));
}
