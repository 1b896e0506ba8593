// All that the addon needs from the operating system.
#pragma once

#include <napi.h>

#include <string>

#include "runtime/node/addon/ort_session_api.h"

namespace attnpack::node {

using Path = std::basic_string<ort::PathChar>;

Path toPath(Napi::Value text);

// The entry point of the ONNX Runtime library that the process has already loaded, or null. Never loads one.
const ort::ApiBase* findLoadedOrt();

// A function that the Node executable exports, by its Itanium C++ name, or null.
void* findNodeSymbol(const char* name);

// Node unloads an addon with the last worker that used it, but our outputs may have moved to another thread by then.
void keepAddonLoaded();

}  // namespace attnpack::node
