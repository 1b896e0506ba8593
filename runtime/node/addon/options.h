// Hands ORT the options that options.ts has checked.
#pragma once

#include <napi.h>

#include <vector>

#include "runtime/node/addon/memory.h"
#include "runtime/node/addon/ort_session_api.h"

namespace attnpack::node {

// Appends to `borrowed` the memory that the options point into.
ort::Owned<ort::SessionOptions> toSessionOptions(Napi::Object source, std::vector<Bytes>& borrowed);

ort::Owned<ort::RunOptions> toRunOptions(Napi::Object source);

}  // namespace attnpack::node
