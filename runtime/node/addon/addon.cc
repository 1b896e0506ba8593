// ORT sessions for JavaScript, loaded and run on libuv's thread pool. addon.ts describes the interface.
#include <napi.h>

#include <mutex>
#include <optional>

#include "ops/cpu/instruction_set.h"
#include "runtime/node/addon/cuda.h"
#include "runtime/node/addon/options.h"
#include "runtime/node/addon/platform.h"
#include "runtime/node/addon/tensor.h"

namespace attnpack::node {
namespace {

using ort::get;

// ORT has one environment a process, and its first user sets the log level and name. Like the stock binding, and
// under its name, we ask for it only with the first session. It is never released, as outputs may outlive any thread.
const ort::Env* environment(int logLevel) {
  static const ort::Env* env = get(ort::CreateEnv, logLevel, "onnxruntime-node");
  return env;
}

// Shared by a Session and its pending runs, so that either may end first.
struct Model {
  std::vector<Bytes> borrowed;
  ort::Owned<ort::Session> session;
};

// Work off the event loop that settles a promise.
class Task : public Napi::AsyncWorker {
 public:
  explicit Task(Napi::Env env) : AsyncWorker(env, "attnpack"), deferred_(env) {}

  // The task deletes itself once it has settled.
  Napi::Promise start() {
    Queue();
    return deferred_.Promise();
  }

 private:
  virtual Napi::Value result() = 0;

  void OnOK() override {
    try {
      deferred_.Resolve(result());
    } catch (const std::exception& error) {
      OnError(Napi::Error::New(Env(), error.what()));
    }
  }

  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }

  Napi::Promise::Deferred deferred_;
};

class LoadTask : public Task {
 public:
  LoadTask(std::shared_ptr<Model> model, Napi::Value source, Napi::Object options)
      : Task(source.Env()),
        model_(std::move(model)),
        env_(environment(options.Get("environmentLogLevel").As<Napi::Number>())),
        keepBuffers_(options.Get("keepBuffers").ToBoolean()),
        options_(toSessionOptions(options, model_->borrowed)) {
    if (source.IsString()) {
      path_ = toPath(source);
    } else {
      model_->borrowed.push_back(borrowBytes(source));
    }
  }

 private:
  void Execute() override {
    if (path_) {
      model_->session.reset(get(ort::CreateSession, env_, path_->c_str(), options_.get()));
    } else {
      const Bytes& file = model_->borrowed.back();
      model_->session.reset(get(ort::CreateSessionFromArray, env_, file.data, file.size, options_.get()));
    }
  }

  template <typename Count, typename Name, typename Type>
  Napi::Array describe(Count getCount, Name getName, Type getType) {
    const ort::Session* session = model_->session.get();
    auto list = Napi::Array::New(Env(), get(getCount, session));
    for (uint32_t i = 0; i < list.Length(); ++i) {
      const ort::Owned<char> name(get(getName, session, i, ort::defaultAllocator()));
      const ort::Owned<ort::TypeInfo> type(get(getType, session, i));
      list[i] = toMetadata(Env(), name.get(), type.get());
    }
    return list;
  }

  Napi::Value result() override {
    if (!keepBuffers_) model_->borrowed.clear();
    auto result = Napi::Object::New(Env());
    result["inputs"] = describe(ort::SessionGetInputCount, ort::SessionGetInputName, ort::SessionGetInputTypeInfo);
    result["outputs"] = describe(ort::SessionGetOutputCount, ort::SessionGetOutputName, ort::SessionGetOutputTypeInfo);
    return result;
  }

  std::shared_ptr<Model> model_;
  const ort::Env* env_;
  bool keepBuffers_;
  ort::Owned<ort::SessionOptions> options_;
  std::optional<Path> path_;
};

// A JavaScript list of names, as the array of C strings that ORT takes.
class Names {
 public:
  explicit Names(Napi::Value value) {
    const auto list = value.As<Napi::Array>();
    for (uint32_t i = 0; i < list.Length(); ++i) strings_.push_back(list.Get(i).As<Napi::String>());
    for (const std::string& name : strings_) pointers_.push_back(name.c_str());
  }
  Names(const Names&) = delete;

  const char* const* data() const { return pointers_.data(); }
  size_t size() const { return pointers_.size(); }

 private:
  std::vector<std::string> strings_;
  std::vector<const char*> pointers_;
};

class RunTask : public Task {
 public:
  RunTask(std::shared_ptr<Model> model, const Napi::CallbackInfo& args)
      : Task(args.Env()),
        model_(std::move(model)),
        inputNames_(args[0]),
        outputNames_(args[2]),
        options_(toRunOptions(args[3].As<Napi::Object>())) {
    const auto tensors = args[1].As<Napi::Array>();
    for (uint32_t i = 0; i < inputNames_.size(); ++i) inputs_.push_back(toInput(tensors.Get(i).As<Napi::Object>()));
  }

 private:
  void Execute() override {
    std::vector<const ort::Value*> inputs;
    for (const Input& input : inputs_) inputs.push_back(input.value.get());
    std::vector<ort::Value*> outputs(outputNames_.size());
    ort::check(ort::Run(model_->session.get(), options_.get(), inputNames_.data(), inputs.data(), inputs.size(),
                        outputNames_.data(), outputs.size(), outputs.data()));
    for (ort::Value* output : outputs) outputs_.emplace_back(output);
  }

  Napi::Value result() override {
    auto tensors = Napi::Array::New(Env(), outputs_.size());
    for (uint32_t i = 0; i < outputs_.size(); ++i) tensors[i] = fromOutput(Env(), std::move(outputs_[i]), inputs_);
    return tensors;
  }

  std::shared_ptr<Model> model_;
  Names inputNames_;
  Names outputNames_;
  ort::Owned<ort::RunOptions> options_;
  std::vector<Input> inputs_;
  std::vector<ort::Owned<ort::Value>> outputs_;
};

class Session : public Napi::ObjectWrap<Session> {
 public:
  using ObjectWrap::ObjectWrap;

  static Napi::Function define(Napi::Env env) {
    return DefineClass(
        env, "Session",
        {InstanceMethod("load", &Session::load), InstanceMethod("run", &Session::run),
         InstanceMethod("reportMemory", &Session::reportMemory), InstanceMethod("endProfiling", &Session::endProfiling),
         InstanceMethod("release", &Session::release)});
  }

  void Finalize(Napi::Env env) override { setReportedBytes(env, 0); }

 private:
  Napi::Value load(const Napi::CallbackInfo& args) {
    model_ = std::make_shared<Model>();
    return (new LoadTask(model_, args[0], args[1].As<Napi::Object>()))->start();
  }

  Napi::Value run(const Napi::CallbackInfo& args) { return (new RunTask(model(), args))->start(); }

  void reportMemory(const Napi::CallbackInfo& args) { setReportedBytes(args.Env(), args[0].As<Napi::Number>()); }

  void endProfiling(const Napi::CallbackInfo&) {
    const ort::Owned<char> file(get(ort::SessionEndProfiling, model()->session.get(), ort::defaultAllocator()));
  }

  void release(const Napi::CallbackInfo& args) {
    model_.reset();
    setReportedBytes(args.Env(), 0);
  }

  const std::shared_ptr<Model>& model() const {
    if (!model_) throw std::runtime_error("The session has been released. Create a new one.");
    return model_;
  }

  void setReportedBytes(Napi::Env env, int64_t bytes) {
    Napi::MemoryManagement::AdjustExternalMemory(env, bytes - reportedBytes_);
    reportedBytes_ = bytes;
  }

  std::shared_ptr<Model> model_;
  int64_t reportedBytes_ = 0;
};

void attach(const Napi::CallbackInfo&) {
  static std::mutex mutex;  // Worker threads share the table.
  const std::lock_guard lock(mutex);
  if (ort::table) return;
  const ort::ApiBase* base = findLoadedOrt();
  if (!base)
    throw std::runtime_error("ONNX Runtime's library is not loaded. Pass register() the onnxruntime-node module.");
  ort::table = base->GetApi(ort::kSessionApiVersion);
  if (!ort::table) {
    throw std::runtime_error(std::string("ONNX Runtime ") + base->GetVersionString() +
                             " is too old for attnpack. Upgrade onnxruntime-node.");
  }
  keepAddonLoaded();
}

Napi::Value instructionSet(const Napi::CallbackInfo& args) {
  return Napi::String::New(args.Env(), cpu::chooseInstructionSet());
}

Napi::Value cudaDevices(const Napi::CallbackInfo& args) {
  const std::optional<int> count = countCudaDevices();
  return count ? Napi::Number::New(args.Env(), *count) : args.Env().Undefined();
}

void loadCudaProvider(const Napi::CallbackInfo& args) {
  environment(args[0].As<Napi::Number>());  // The provider logs through it.
  const ort::Owned<ort::SessionOptions> options(get(ort::CreateSessionOptions));
  appendCudaProvider(options.get(), 0);
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports["attach"] = Napi::Function::New(env, attach);
  exports["instructionSet"] = Napi::Function::New(env, instructionSet);
  exports["cudaDevices"] = Napi::Function::New(env, cudaDevices);
  exports["loadCudaProvider"] = Napi::Function::New(env, loadCudaProvider);
  exports["Session"] = Session::define(env);
  return exports;
}

}  // namespace

NODE_API_MODULE(attnpack, initialize)

}  // namespace attnpack::node
