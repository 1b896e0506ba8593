// Node-API cannot share memory safely. A reference to an ArrayBuffer does not stop a transfer from freeing its memory,
// and its external ArrayBuffers cannot be transferred as stock outputs can. V8's reference-counted BackingStore solves
// both, so we look up the five functions involved. Their mangled names spell out the parameter types and the standard
// library: a host that differs lacks one of them, and gets copies.
#include "runtime/node/addon/memory.h"

#include <algorithm>
#include <vector>

#include "runtime/node/addon/platform.h"

namespace attnpack::node {
namespace {

#ifdef _LIBCPP_VERSION
constexpr char kNewArrayBuffer[] = "_ZN2v811ArrayBuffer3NewEPNS_7IsolateENSt3__110shared_ptrINS_12BackingStoreEEE";
#else
constexpr char kNewArrayBuffer[] = "_ZN2v811ArrayBuffer3NewEPNS_7IsolateESt10shared_ptrINS_12BackingStoreEE";
#endif

struct StoreDeleter {
  void operator()(void* store) const;
};

// A napi_value is a v8::Local, which is also what V8's methods take as `this`.
struct V8 {
  using FreeCallback = void (*)(void* data, size_t size, void* hint);

  void* (*currentIsolate)();
  std::shared_ptr<void> (*getStore)(napi_value buffer);
  std::unique_ptr<void, StoreDeleter> (*newStore)(void* data, size_t size, FreeCallback, void* hint);
  void (*destroyStore)(void* store);
  napi_value (*newArrayBuffer)(void* isolate, std::shared_ptr<void> store);
};

template <typename Function>
bool find(Function& function, const char* name) {
  function = reinterpret_cast<Function>(findNodeSymbol(name));
  return function != nullptr;
}

const V8* engine() {
  static V8 v8;
  static const bool found = find(v8.currentIsolate, "_ZN2v87Isolate10GetCurrentEv") &&
                            find(v8.getStore, "_ZN2v811ArrayBuffer15GetBackingStoreEv") &&
                            find(v8.newStore, "_ZN2v811ArrayBuffer15NewBackingStoreEPvmPFvS1_mS1_ES1_") &&
                            find(v8.destroyStore, "_ZN2v812BackingStoreD1Ev") &&
                            find(v8.newArrayBuffer, kNewArrayBuffer);
  return found ? &v8 : nullptr;
}

void StoreDeleter::operator()(void* store) const {
  engine()->destroyStore(store);
  ::operator delete(store);
}

}  // namespace

Bytes borrowBytes(Napi::Value array) {
  size_t size;
  void* start;
  napi_value buffer;
  const napi_status status = napi_get_typedarray_info(array.Env(), array, nullptr, &size, &start, &buffer, nullptr);
  if (status != napi_ok) throw Napi::Error::New(array.Env());
  char* data = static_cast<char*>(start);
  if (const V8* v8 = engine()) return {data, size, v8->getStore(buffer)};
  auto copy = std::make_shared<std::vector<char>>(data, data + size);
  return {copy->data(), size, copy};
}

Napi::Value adoptBytes(Napi::Env env, Bytes bytes) {
  const V8* v8 = engine();
  if (!v8) return copyBytes(env, bytes);
  // V8 counts the store's size as external memory, and frees it from any thread.
  const auto release = [](void*, size_t, void* hint) { delete static_cast<Bytes*>(hint); };
  auto store = v8->newStore(bytes.data, bytes.size, release, new Bytes(bytes));
  return {env, v8->newArrayBuffer(v8->currentIsolate(), std::move(store))};
}

Napi::Value copyBytes(Napi::Env env, const Bytes& bytes) {
  auto buffer = Napi::ArrayBuffer::New(env, bytes.size);
  std::copy_n(bytes.data, bytes.size, static_cast<char*>(buffer.Data()));
  return buffer;
}

}  // namespace attnpack::node
