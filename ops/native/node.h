// A driver's access to its node: attributes when the kernel is created, and tensors in each call.
#pragma once

#include <initializer_list>
#include <limits>
#include <string>
#include <string_view>
#include <vector>

#include "ops/native/ort_kernel_api.h"
#include "ops/native/view.h"

namespace attnpack {

// Throws "<subject> must be <expected>, but is <found>".
[[noreturn]] void reject(const std::string& subject, const std::string& expected, const std::string& found);

// Rejects a size above `most`.
void requireAtMost(const std::string& subject, int64_t size, int64_t most);

// Each reader gives `fallback` for a missing attribute, and rejects a wrong type or value.
class Attributes {
 public:
  explicit Attributes(const ort::KernelInfo* info) : info_(info) {}

  int64_t integer(const char* name, int64_t fallback, int64_t min = std::numeric_limits<int64_t>::min(),
                  int64_t max = std::numeric_limits<int64_t>::max()) const;
  bool flag(const char* name, bool fallback) const { return integer(name, fallback, 0, 1); }
  float number(const char* name, float fallback, const char* expected, bool (*valid)(float)) const;
  std::string text(const char* name, std::string_view fallback) const;
  // The first option is the default.
  std::string choice(const char* name, std::initializer_list<std::string_view> options) const;

 private:
  bool has(const char* name, std::string_view expectedType) const;

  const ort::KernelInfo* info_;
};

using Shape = std::vector<int64_t>;

std::string describe(const Shape& shape);

// Whether an axis of this size broadcasts to `full`.
inline bool fits(int64_t size, int64_t full) { return size == 1 || size == full; }

// Whether `part` heads can be shared among `whole`.
inline bool divides(int64_t part, int64_t whole) { return whole == 0 || (part > 0 && whole % part == 0); }

struct Tensor {
  const char* name = "";
  Type type = Type::kAny;  // kAny if the input is absent
  Shape shape = {};
  void* data = nullptr;

  bool present() const { return type != Type::kAny; }
  [[noreturn]] void rejectShape(const std::string& expected) const;
  // Rejects any other shape, and absence. `axes` names the sizes.
  void requireShape(const char* axes, const Shape& expected) const;
};

class Call {
 public:
  explicit Call(ort::KernelContext* context) : context_(context) {}

  Tensor input(size_t index, const char* name, std::initializer_list<Type> types) const;
  // Of all inputs together. It bounds what the call may ask for.
  int64_t inputElements() const;
  size_t outputCount() const;
  void* output(size_t index, const Shape& shape) const;

 private:
  size_t inputCount() const;

  ort::KernelContext* context_;
};

}  // namespace attnpack
