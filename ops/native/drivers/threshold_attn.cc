// ThresholdAttn: attention by α-entmax or ReLU, over the pairs that a cheap test keeps.
#include "ops/native/attention_options.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

View tagsView(const Tensor& tags, int64_t batch, const View& tokens, int64_t width) {
  const Shape& shape = tags.shape;
  const Shape full{batch, tokens.heads, tokens.rows, width};
  if (shape != full && shape != Shape{1, tokens.heads, tokens.rows, width}) tags.rejectShape(describe(full));
  return View::of(tags.data, tags.type, shape[0], shape[1], shape[2], shape[3]);
}

class ThresholdAttn final : public Driver {
 public:
  explicit ThresholdAttn(const Attributes& attributes)
      : options_(attributes),
        entmax_{attributes.number("alpha", 1.5f, "1.01 to 2", [](float x) { return x >= 1.01f && x <= 2; })},
        reach_(float(attributes.integer("window", 0, 0)) / 2),
        globals_(float(attributes.integer("globals", 0, 0))),
        causal_(attributes.flag("causal", false)),
        isRelu_(attributes.choice("weights", {"entmax", "relu"}) == "relu") {}

  void run(const Call& call, Backend& backend) const override {
    Attention a = options_.bindUnbiased(call);
    if (causal_) a.window.right = 0;
    const PairTest test = testOf(call, a);
    const View& o = a.output;
    if (const size_t outputs = isRelu_ ? 2 : 1; call.outputCount() != outputs) {
      reject("the output count", std::to_string(outputs), std::to_string(call.outputCount()));
    }
    if (!isRelu_) return o.empty() ? void() : backend.attendEntmax(a, test, entmax_);
    if (o.columns == 0) reject("the channel count of V", "1 or more", "0");
    void* squares = call.output(1, {o.batch, o.heads, o.rows, 1});
    if (!o.empty()) backend.attendRelu(a, test, View::of(squares, Type::kFloat32, o.batch, o.heads, o.rows, 1));
  }

 private:
  PairTest testOf(const Call& call, const Attention& a) const {
    const Tensor queries = call.input(kUnbiasedInputs, "query_tags", {Type::kFloat32});
    const Tensor keys = call.input(kUnbiasedInputs + 1, "key_tags", {Type::kFloat32});
    if (!queries.present() && !keys.present()) return {};
    if (queries.shape.size() != 4 || queries.shape[3] < 2) queries.rejectShape("[batch, heads, queries, 2 or more]");
    const int64_t batch = a.output.batch, width = queries.shape[3];
    return {tagsView(queries, batch, a.q, width), tagsView(keys, batch, a.k, width), reach_, globals_};
  }

  AttentionOptions options_;
  Entmax entmax_;
  float reach_, globals_;
  bool causal_, isRelu_;
};

const Registration<ThresholdAttn> registration("ThresholdAttn", kUnbiasedInputs + 2, {Type::kFloat32});

}  // namespace
}  // namespace attnpack
