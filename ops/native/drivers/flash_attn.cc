// FlashAttn: exact attention, unless int8 is permitted. PartialAttn: the same with a second output, the log sums.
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
    if (call.outputCount() > 1) {
      const View& o = attention.output;
      if (o.columns == 0) reject("the channel count of V", "1 or more", "0");
      void* logSums = call.output(1, {o.batch, o.heads, o.rows, 1});
      attention.logSums = View::of(logSums, Type::kFloat32, o.batch, o.heads, o.rows, 1);
    }
    backend.attend(attention);
  }

 private:
  AttentionOptions options_;
  int64_t left_, right_;
  bool permitsInt8_;
};

const Registration<FlashAttn> whole("FlashAttn", kSharedInputs + 1);
const Registration<FlashAttn> partial("PartialAttn", kSharedInputs + 1, {Type::kFloat32});

}  // namespace
}  // namespace attnpack
