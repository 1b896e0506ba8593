#include "runtime/node/addon/options.h"

#include "runtime/node/addon/cuda.h"
#include "runtime/node/addon/platform.h"

namespace attnpack::node {
namespace {

std::string toText(Napi::Value value) { return value.As<Napi::String>(); }

// Copies the options that are present from a JavaScript object to one of ORT's.
template <typename Options>
struct Copier {
  Napi::Object source;
  Options* target;

  template <typename Setter>
  void integer(const char* name, Setter set) const {
    if (source.Has(name)) ort::check(set(target, source.Get(name).As<Napi::Number>().Int32Value()));
  }

  template <typename Setter>
  void text(const char* name, Setter set) const {
    if (source.Has(name)) ort::check(set(target, toText(source.Get(name)).c_str()));
  }

  template <typename Setter>
  void path(const char* name, Setter set) const {
    if (source.Has(name)) ort::check(set(target, toPath(source.Get(name)).c_str()));
  }

  template <typename Setter>
  void flag(const char* name, bool when, Setter set) const {
    if (source.Has(name) && source.Get(name).As<Napi::Boolean>().Value() == when) ort::check(set(target));
  }

  // Visits a list of [key, value] pairs.
  template <typename Visitor>
  void pairs(const char* name, Visitor visit) const {
    if (!source.Has(name)) return;
    const auto list = source.Get(name).As<Napi::Array>();
    for (uint32_t i = 0; i < list.Length(); ++i) {
      const auto pair = list.Get(i).As<Napi::Array>();
      ort::check(visit(pair.Get(0u), pair.Get(1u)));
    }
  }

  template <typename Setter>
  void config(const char* name, Setter set) const {
    pairs(name,
          [&](Napi::Value key, Napi::Value value) { return set(target, toText(key).c_str(), toText(value).c_str()); });
  }
};

}  // namespace

ort::Owned<ort::SessionOptions> toSessionOptions(Napi::Object source, std::vector<Bytes>& borrowed) {
  ort::Owned<ort::SessionOptions> options(ort::get(ort::CreateSessionOptions));
  const Copier<ort::SessionOptions> copy{source, options.get()};
  copy.integer("intraOpNumThreads", ort::SetIntraOpNumThreads);
  copy.integer("interOpNumThreads", ort::SetInterOpNumThreads);
  copy.integer("graphOptimizationLevel", ort::SetSessionGraphOptimizationLevel);
  copy.integer("executionMode", ort::SetSessionExecutionMode);
  copy.integer("logSeverityLevel", ort::SetSessionLogSeverityLevel);
  copy.integer("logVerbosityLevel", ort::SetSessionLogVerbosityLevel);
  copy.text("logId", ort::SetSessionLogId);
  copy.flag("enableCpuMemArena", false, ort::DisableCpuMemArena);
  copy.flag("enableMemPattern", false, ort::DisableMemPattern);
  copy.path("optimizedModelFilePath", ort::SetOptimizedModelFilePath);
  copy.path("profileFilePrefix", ort::EnableProfiling);
  copy.config("extra", ort::AddSessionConfigEntry);
  copy.pairs("freeDimensionOverrides", [&](Napi::Value name, Napi::Value size) {
    return ort::AddFreeDimensionOverrideByName(options.get(), toText(name).c_str(), size.As<Napi::Number>());
  });
  copy.pairs("externalData", [&](Napi::Value name, Napi::Value data) {
    const Path path = toPath(name);
    const ort::PathChar* file = path.c_str();
    const Bytes& bytes = borrowed.emplace_back(borrowBytes(data));
    return ort::AddExternalInitializersFromFilesInMemory(options.get(), &file, &bytes.data, &bytes.size, 1);
  });
  if (source.Has("cudaDevice")) appendCudaProvider(options.get(), source.Get("cudaDevice").As<Napi::Number>());
  copy.path("customOpLibrary", ort::RegisterCustomOpsLibrary_V2);
  return options;
}

ort::Owned<ort::RunOptions> toRunOptions(Napi::Object source) {
  ort::Owned<ort::RunOptions> options(ort::get(ort::CreateRunOptions));
  const Copier<ort::RunOptions> copy{source, options.get()};
  copy.integer("logSeverityLevel", ort::RunOptionsSetRunLogSeverityLevel);
  copy.integer("logVerbosityLevel", ort::RunOptionsSetRunLogVerbosityLevel);
  copy.text("tag", ort::RunOptionsSetRunTag);
  copy.flag("terminate", true, ort::RunOptionsSetTerminate);
  copy.config("extra", ort::AddRunConfigEntry);
  return options;
}

}  // namespace attnpack::node
