#include "ops/native/node.h"

#include <algorithm>
#include <cstdio>
#include <iterator>
#include <memory>

namespace attnpack {
namespace {

bool succeeded(ort::Status* status) {
  if (status) ort::ReleaseStatus(status);
  return !status;
}

template <typename Items, typename Format>
std::string join(const Items& items, const char* separator, Format format) {
  std::string text;
  for (const auto& item : items) text += (text.empty() ? "" : separator) + format(item);
  return text;
}

std::string quoted(std::string_view text) { return '"' + std::string(text) + '"'; }

std::string attribute(const char* name) { return std::string("attribute ") + name; }

std::string typeName(Type type) {
  static constexpr const char* kNames[] = {"undefined", "float32", "uint8",     "int8",       "uint16",  "int16",
                                           "int32",     "int64",   "string",    "bool",       "float16", "float64",
                                           "uint32",    "uint64",  "complex64", "complex128", "bfloat16"};
  const auto index = static_cast<size_t>(type);
  return index < std::size(kNames) ? kNames[index] : "ONNX type " + std::to_string(index);
}

// ORT fails alike for a missing attribute and for one of another type, so ask for each type in turn.
std::string_view attributeType(const ort::KernelInfo* info, const char* name) {
  int64_t integer;
  float number;
  size_t size = 0;
  if (succeeded(ort::KernelInfoGetAttribute_int64(info, name, &integer))) return "an integer";
  if (succeeded(ort::KernelInfoGetAttribute_float(info, name, &number))) return "a float";
  if (succeeded(ort::KernelInfoGetAttribute_string(info, name, nullptr, &size))) return "a string";
  if (succeeded(ort::KernelInfoGetAttributeArray_int64(info, name, nullptr, &size)) && size) return "a list";
  if (succeeded(ort::KernelInfoGetAttributeArray_float(info, name, nullptr, &size)) && size) return "a list";
  return {};
}

using TensorInfo = std::unique_ptr<ort::TensorTypeAndShapeInfo, decltype(ort::ReleaseTensorTypeAndShapeInfo)>;

TensorInfo infoOf(const ort::Value* value) {
  ort::TensorTypeAndShapeInfo* info = nullptr;
  ort::check(ort::GetTensorTypeAndShape(value, &info));
  return TensorInfo(info);
}

}  // namespace

void reject(const std::string& subject, const std::string& expected, const std::string& found) {
  throw std::invalid_argument(subject + " must be " + expected + ", but is " + found);
}

void requireAtMost(const std::string& subject, int64_t size, int64_t most) {
  if (size > most) reject(subject, "at most " + std::to_string(most), std::to_string(size));
}

bool Attributes::has(const char* name, std::string_view expectedType) const {
  const std::string_view type = attributeType(info_, name);
  if (!type.empty() && type != expectedType) reject(attribute(name), std::string(expectedType), std::string(type));
  return !type.empty();
}

int64_t Attributes::integer(const char* name, int64_t fallback, int64_t min, int64_t max) const {
  int64_t value = fallback;
  if (has(name, "an integer")) ort::check(ort::KernelInfoGetAttribute_int64(info_, name, &value));
  if (value < min || value > max) {
    const std::string upper = max == std::numeric_limits<int64_t>::max() ? " or more" : " to " + std::to_string(max);
    reject(attribute(name), std::to_string(min) + upper, std::to_string(value));
  }
  return value;
}

float Attributes::number(const char* name, float fallback, const char* expected, bool (*valid)(float)) const {
  float value = fallback;
  if (has(name, "a float")) ort::check(ort::KernelInfoGetAttribute_float(info_, name, &value));
  if (!valid(value)) {
    char found[32];
    std::snprintf(found, sizeof found, "%g", value);
    reject(attribute(name), expected, found);
  }
  return value;
}

std::string Attributes::text(const char* name, std::string_view fallback) const {
  if (!has(name, "a string")) return std::string(fallback);
  size_t size = 0;
  ort::check(ort::KernelInfoGetAttribute_string(info_, name, nullptr, &size));
  std::string value(size, '\0');
  ort::check(ort::KernelInfoGetAttribute_string(info_, name, value.data(), &size));
  value.pop_back();  // The size counts the terminator.
  return value;
}

std::string Attributes::choice(const char* name, std::initializer_list<std::string_view> options) const {
  std::string value = text(name, *options.begin());
  if (std::find(options.begin(), options.end(), value) == options.end()) {
    reject(attribute(name), join(options, " or ", quoted), quoted(value));
  }
  return value;
}

std::string describe(const Shape& shape) {
  return '[' + join(shape, ", ", [](int64_t size) { return std::to_string(size); }) + ']';
}

void Tensor::rejectShape(const std::string& expected) const {
  reject(std::string("the shape of ") + name, expected, describe(shape));
}

void Tensor::requireShape(const char* axes, const Shape& expected) const {
  if (present() && shape == expected) return;
  const std::string wanted = std::string(axes) + " = " + describe(expected);
  if (!present()) reject(std::string("input ") + name, wanted, "missing");
  rejectShape(wanted);
}

Tensor Call::input(size_t index, const char* name, std::initializer_list<Type> types) const {
  Tensor tensor{name};
  const ort::Value* value = nullptr;
  if (index < inputCount()) ort::check(ort::KernelContext_GetInput(context_, index, &value));
  if (!value) return tensor;

  const TensorInfo info = infoOf(value);
  int type = 0;
  ort::check(ort::GetTensorElementType(info.get(), &type));
  tensor.type = static_cast<Type>(type);
  if (std::find(types.begin(), types.end(), tensor.type) == types.end()) {
    reject(std::string("the type of ") + name, join(types, " or ", typeName), typeName(tensor.type));
  }
  size_t rank = 0;
  ort::check(ort::GetDimensionsCount(info.get(), &rank));
  tensor.shape.resize(rank);
  ort::check(ort::GetDimensions(info.get(), tensor.shape.data(), rank));
  ort::check(ort::GetTensorMutableData(const_cast<ort::Value*>(value), &tensor.data));
  return tensor;
}

int64_t Call::inputElements() const {
  size_t total = 0;
  for (size_t index = 0, count = inputCount(); index < count; ++index) {
    const ort::Value* value = nullptr;
    size_t elements = 0;
    ort::check(ort::KernelContext_GetInput(context_, index, &value));
    if (value) ort::check(ort::GetTensorShapeElementCount(infoOf(value).get(), &elements));
    total += elements;
  }
  return static_cast<int64_t>(total);
}

size_t Call::inputCount() const {
  size_t count = 0;
  ort::check(ort::KernelContext_GetInputCount(context_, &count));
  return count;
}

size_t Call::outputCount() const {
  size_t count = 0;
  ort::check(ort::KernelContext_GetOutputCount(context_, &count));
  return count;
}

void* Call::output(size_t index, const Shape& shape) const {
  ort::Value* value = nullptr;
  void* data = nullptr;
  ort::check(ort::KernelContext_GetOutput(context_, index, shape.data(), shape.size(), &value));
  if (!value) reject("output " + std::to_string(index), "named", "left out");
  ort::check(ort::GetTensorMutableData(value, &data));
  return data;
}

}  // namespace attnpack
