// LinearAttn: checks the inputs of the one primitive that does its work.
#include "ops/native/attention_options.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

enum Input : size_t { kKeyLogDecay = kUnbiasedInputs, kValueLogDecay, kPastState, kInputCount };

// Each thread holds one, and it is quadratic in the size of a token.
constexpr int64_t kLargestState = 1 << 26;

View logDecay(const Call& call, Input index, const char* name, const View& output, const View& side) {
  const Tensor tensor = call.input(index, name, {Type::kFloat32, Type::kFloat16});
  if (!tensor.present()) return {};
  const Shape &shape = tensor.shape, full{output.batch, output.heads, side.rows, side.columns};
  if (shape.size() != 4 || !fits(shape[0], full[0]) || !divides(shape[1], full[1]) || !fits(shape[2], full[2]) ||
      !fits(shape[3], full[3])) {
    tensor.rejectShape(describe(full) + ", with any size 1 and any divisor of the heads");
  }
  return View::of(tensor.data, tensor.type, shape[0], shape[1], shape[2], shape[3]);
}

void bindState(const Call& call, const Tensor& past, Recurrence& r) {
  const Shape shape{r.output.batch, r.output.heads, r.k.columns, r.v.columns};
  past.requireShape("[batch, heads, channels, value channels]", shape);
  const auto viewOf = [&](void* data) { return View::of(data, past.type, shape[0], shape[1], shape[2], shape[3]); };
  r.past = viewOf(past.data);
  if (call.outputCount() > 1) r.present = viewOf(call.output(1, shape));
}

class LinearAttn final : public Driver {
 public:
  explicit LinearAttn(const Attributes& attributes)
      : options_(attributes), reverse_(attributes.flag("reverse", false)) {}

  void run(const Call& call, Backend& backend) const override {
    const Attention a = options_.bindUnbiased(call);
    if (a.q.columns == 0) reject("the channel count of Q", "1 or more", "0");
    Recurrence r;
    r.q = a.q, r.k = a.k, r.v = a.v, r.mask = a.logits.mask;
    r.reverse = reverse_;
    const View& o = r.output = a.output;
    r.keyLogDecay = logDecay(call, kKeyLogDecay, "key_log_decay", o, r.k);
    r.valueLogDecay = logDecay(call, kValueLogDecay, "value_log_decay", o, r.v);

    if (a.v.columns > kLargestState / a.k.columns) {
      reject("the state of a head", "at most 2^26 elements", describe({a.k.columns, a.v.columns}));
    }
    const Tensor past = call.input(kPastState, "past_state", {Type::kFloat32});
    if (past.present() || call.outputCount() > 1) bindState(call, past, r);
    if (!o.empty() || !r.present.empty()) backend.recur(r);
  }

 private:
  AttentionOptions options_;
  bool reverse_;
};

const Registration<LinearAttn> registration("LinearAttn", kInputCount, {Type::kFloat32});

}  // namespace
}  // namespace attnpack
