// FlashAttn: exact attention, unless int8 is permitted.
#include "ops/native/attention_options.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

class FlashAttn final : public Driver {
 public:
  explicit FlashAttn(const Attributes& attributes)
      : options_(attributes),
        left_(attributes.integer("left_window", -1)),
        right_(attributes.integer("right_window", -1)),
        permitsInt8_(attributes.choice("precision", {"float32", "int8"}) == "int8") {
    if (attributes.flag("causal", false)) right_ = 0;
  }

  void run(const Call& call, Backend& backend) const override {
    Attention attention = options_.bind(call, call.input(kSharedInputs, "offset", {Type::kInt64}));
    attention.window.left = left_;
    attention.window.right = right_;
    attention.permitsInt8 = permitsInt8_;
    backend.attend(attention);
  }

 private:
  AttentionOptions options_;
  int64_t left_, right_;
  bool permitsInt8_;
};

const Registration<FlashAttn> registration("FlashAttn", kSharedInputs + 1);

}  // namespace
}  // namespace attnpack
