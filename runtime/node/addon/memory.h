// Shares memory between JavaScript and ORT's threads, without copies where the engine allows.
#pragma once

#include <napi.h>

#include <memory>

namespace attnpack::node {

// Memory that stays valid while `owner` lives, on any thread.
struct Bytes {
  char* data = nullptr;
  size_t size = 0;
  std::shared_ptr<void> owner;
};

// The contents of a Uint8Array. They survive its collection, detachment or transfer, but not a shrinking `resize`.
Bytes borrowBytes(Napi::Value array);

// An ordinary, transferable ArrayBuffer over these bytes, which nothing else may use afterwards.
Napi::Value adoptBytes(Napi::Env env, Bytes bytes);

Napi::Value copyBytes(Napi::Env env, const Bytes& bytes);

}  // namespace attnpack::node
