// NVIDIA's driver and ORT's CUDA provider. The addon links to neither.
#pragma once

#include <optional>

#include "runtime/node/addon/ort_session_api.h"

namespace attnpack::node {

// Nothing if there is no driver.
std::optional<int> countCudaDevices();

void appendCudaProvider(ort::SessionOptions* options, int device);

}  // namespace attnpack::node
