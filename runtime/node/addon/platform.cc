#include "runtime/node/addon/platform.h"

#include "ops/native/stay_loaded.h"

#ifdef _WIN32
#include <windows.h>
#else
#include <dlfcn.h>
#endif
#ifdef __APPLE__
#include <mach-o/dyld.h>

#include <cstring>
#endif

namespace attnpack::node {

using GetApiBase = const ort::ApiBase* (*)();

#ifdef _WIN32

Path toPath(Napi::Value text) {
  const std::u16string units = text.As<Napi::String>();
  return {units.begin(), units.end()};
}

const ort::ApiBase* findLoadedOrt() {
  HMODULE library;
  if (!GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_PIN, L"onnxruntime.dll", &library)) return nullptr;
  void* entry = reinterpret_cast<void*>(GetProcAddress(library, "OrtGetApiBase"));
  return entry ? reinterpret_cast<GetApiBase>(entry)() : nullptr;
}

void* findNodeSymbol(const char*) { return nullptr; }

#else

// The handle is never closed, so the library stays for the life of the process.
static void* retainLoaded(const char* name) { return dlopen(name, RTLD_LAZY | RTLD_NOLOAD); }

static void* retainOrt() {
#ifdef __APPLE__
  for (uint32_t i = 0; i < _dyld_image_count(); ++i) {
    const char* image = _dyld_get_image_name(i);
    if (image && std::strstr(image, "/libonnxruntime.")) return retainLoaded(image);
  }
  return nullptr;
#else
  // The loader matches loaded libraries by soname, as it does for the stock binding, whichever folder they are in.
  return retainLoaded("libonnxruntime.so.1");
#endif
}

Path toPath(Napi::Value text) { return text.As<Napi::String>(); }

const ort::ApiBase* findLoadedOrt() {
  void* library = retainOrt();
  void* entry = library ? dlsym(library, "OrtGetApiBase") : nullptr;
  return entry ? reinterpret_cast<GetApiBase>(entry)() : nullptr;
}

void* findNodeSymbol(const char* name) { return dlsym(RTLD_DEFAULT, name); }

#endif

void keepAddonLoaded() { stayLoaded(); }

}  // namespace attnpack::node
