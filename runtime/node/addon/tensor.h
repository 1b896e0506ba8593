// Converts between ORT's values and the `NativeTensor` and `NativeMetadata` of addon.ts.
#pragma once

#include <napi.h>

#include <vector>

#include "runtime/node/addon/memory.h"
#include "runtime/node/addon/ort_session_api.h"

namespace attnpack::node {

struct Input {
  Bytes bytes;
  ort::Owned<ort::Value> value;
};

Input toInput(Napi::Object tensor);

Napi::Object fromOutput(Napi::Env env, ort::Owned<ort::Value> value, const std::vector<Input>& inputs);

Napi::Object toMetadata(Napi::Env env, const char* name, const ort::TypeInfo* type);

}  // namespace attnpack::node
