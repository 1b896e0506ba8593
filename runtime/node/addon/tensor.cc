#include "runtime/node/addon/tensor.h"

#include <algorithm>
#include <iterator>

namespace attnpack::node {
namespace {

using ort::get;

constexpr int kTensorKind = 1;
constexpr int kStringType = 8;

// An adopted output keeps its session's whole arena alive, which a tiny one is not worth. But copying a short key-value
// cache at every step would slow decoding by several per cent.
constexpr size_t kSmallestAdopted = 4 * 1024;

size_t bitsPerElement(int type) {
  // By ONNX element type. Zero where JavaScript has no such tensor.
  constexpr size_t kBits[] = {0, 32, 8, 8, 16, 16, 32, 64, 0, 8, 16, 64, 32, 64, 0, 0, 0, 0, 0, 0, 0, 4, 4};
  return static_cast<size_t>(type) < std::size(kBits) ? kBits[type] : 0;
}

const ort::MemoryInfo* cpuMemory() {
  static const ort::MemoryInfo* info = get(ort::CreateCpuMemoryInfo, /*OrtDeviceAllocator*/ 0, /*OrtMemTypeDefault*/ 0);
  return info;
}

// {type, dims}, with -1 for an unknown dimension.
Napi::Object describe(Napi::Env env, const ort::TensorTypeAndShapeInfo* info) {
  std::vector<int64_t> sizes(get(ort::GetDimensionsCount, info));
  ort::check(ort::GetDimensions(info, sizes.data(), sizes.size()));
  auto dims = Napi::Array::New(env, sizes.size());
  for (uint32_t i = 0; i < sizes.size(); ++i) dims[i] = static_cast<double>(sizes[i]);
  auto result = Napi::Object::New(env);
  result["type"] = get(ort::GetTensorElementType, info);
  result["dims"] = dims;
  return result;
}

void writeStrings(Napi::Array strings, ort::Value* value) {
  for (uint32_t i = 0; i < strings.Length(); ++i) {
    const std::string text = strings.Get(i).As<Napi::String>();
    text.copy(get(ort::GetResizedStringTensorElementBuffer, value, i, text.size()), text.size());
  }
}

Napi::Array readStrings(Napi::Env env, const ort::Value* value, size_t count) {
  auto strings = Napi::Array::New(env, count);
  for (uint32_t i = 0; i < count; ++i) {
    std::string text(get(ort::GetStringTensorElementLength, value, i), '\0');
    ort::check(ort::GetStringTensorElement(value, text.size(), i, text.data()));
    strings[i] = text;
  }
  return strings;
}

// ORT hands a graph input that is also a graph output straight back.
bool isInput(const char* data, const std::vector<Input>& inputs) {
  return std::any_of(inputs.begin(), inputs.end(), [&](const Input& input) { return input.bytes.data == data; });
}

}  // namespace

Input toInput(Napi::Object tensor) {
  const int type = tensor.Get("type").As<Napi::Number>();
  const auto dims = tensor.Get("dims").As<Napi::Array>();
  std::vector<int64_t> shape(dims.Length());
  for (uint32_t i = 0; i < shape.size(); ++i) shape[i] = dims.Get(i).As<Napi::Number>();

  Input input;
  if (type == kStringType) {
    input.value.reset(get(ort::CreateTensorAsOrtValue, ort::defaultAllocator(), shape.data(), shape.size(), type));
    writeStrings(tensor.Get("data").As<Napi::Array>(), input.value.get());
  } else {
    input.bytes = borrowBytes(tensor.Get("data"));
    input.value.reset(get(ort::CreateTensorWithDataAsOrtValue, cpuMemory(), input.bytes.data, input.bytes.size,
                          shape.data(), shape.size(), type));
  }
  return input;
}

Napi::Object fromOutput(Napi::Env env, ort::Owned<ort::Value> value, const std::vector<Input>& inputs) {
  if (!value || !get(ort::IsTensor, value.get())) {
    throw std::runtime_error("An output is not a tensor, which Node cannot receive. Leave it out of the fetches.");
  }
  const ort::Owned<ort::TensorTypeAndShapeInfo> info(get(ort::GetTensorTypeAndShape, value.get()));
  const int type = get(ort::GetTensorElementType, info.get());
  const size_t count = get(ort::GetTensorShapeElementCount, info.get());

  Napi::Object tensor = describe(env, info.get());
  if (type == kStringType) {
    tensor["data"] = readStrings(env, value.get(), count);
  } else {
    char* data = static_cast<char*>(get(ort::GetTensorMutableData, value.get()));
    // A value shares ownership of its allocator, so it outlives the session.
    const Bytes bytes{data, (count * bitsPerElement(type) + 7) / 8, std::move(value)};
    const bool copy = bytes.size < kSmallestAdopted || isInput(data, inputs);
    tensor["data"] = copy ? copyBytes(env, bytes) : adoptBytes(env, bytes);
  }
  return tensor;
}

Napi::Object toMetadata(Napi::Env env, const char* name, const ort::TypeInfo* type) {
  auto metadata = Napi::Object::New(env);
  metadata["name"] = name;
  if (get(ort::GetOnnxTypeFromTypeInfo, type) != kTensorKind) return metadata;

  const ort::TensorTypeAndShapeInfo* info = get(ort::CastTypeInfoToTensorInfo, type);
  std::vector<const char*> names(get(ort::GetDimensionsCount, info));
  ort::check(ort::GetSymbolicDimensions(info, names.data(), names.size()));
  auto symbols = Napi::Array::New(env, names.size());
  for (uint32_t i = 0; i < names.size(); ++i) symbols[i] = names[i];
  Napi::Object tensor = describe(env, info);
  tensor["symbols"] = symbols;
  metadata["tensor"] = tensor;
  return metadata;
}

}  // namespace attnpack::node
