#include "ops/native/attention_options.h"

#include <algorithm>
#include <array>
#include <cmath>

namespace attnpack {
namespace {

using std::to_string;

constexpr int64_t kMostTokens = 1 << 30;  // Kernels keep positions, and sums of two, in 32 bits.

View tokensView(const Tensor& tensor, bool packed) {
  const Shape& shape = tensor.shape;
  if (shape.size() != 4) {
    tensor.rejectShape(packed ? "[batch, tokens, heads, channels]" : "[batch, heads, tokens, channels]");
  }
  requireAtMost(std::string("the token count of ") + tensor.name, shape[packed ? 1 : 2], kMostTokens);
  return View::of(tensor.data, tensor.type, shape[0], shape[packed ? 2 : 1], shape[packed ? 1 : 2], shape[3], packed);
}

View logitsView(const Tensor& tensor, const View& q, const View& k) {
  if (!tensor.present()) return {};
  std::array<int64_t, 4> shape{1, 1, 1, 1};
  if (tensor.shape.size() > shape.size()) tensor.rejectShape("of rank 4 or less");
  std::copy_backward(tensor.shape.begin(), tensor.shape.end(), shape.end());
  if (!fits(shape[1], q.heads) || !fits(shape[2], q.rows) || !fits(shape[3], k.rows)) {
    tensor.rejectShape("broadcastable to [batch, " + to_string(q.heads) + ", " + to_string(q.rows) + ", " +
                       to_string(k.rows) + "]");
  }
  return View::of(tensor.data, tensor.type, shape[0], shape[1], shape[2], shape[3]);
}

View offsetView(const Tensor& tensor) {
  if (!tensor.present()) return {};
  const Shape& shape = tensor.shape;
  if (!shape.empty() && std::any_of(shape.begin() + 1, shape.end(), [](int64_t size) { return size != 1; })) {
    tensor.rejectShape("[], [1] or [batch]");
  }
  return View::of(tensor.data, tensor.type, shape.empty() ? 1 : shape[0], 1, 1, 1);
}

void checkHeads(const char* name, int64_t heads, int64_t queryHeads) {
  if (divides(heads, queryHeads)) return;
  reject(std::string("the head count of ") + name, "a divisor of Q's " + to_string(queryHeads), to_string(heads));
}

int64_t commonBatch(const Attention& a) {
  const std::pair<const char*, const View*> inputs[] = {{"Q", &a.q},
                                                        {"K", &a.k},
                                                        {"V", &a.v},
                                                        {"bias", &a.logits.bias},
                                                        {"mask", &a.logits.mask},
                                                        {"offset", &a.window.offset}};
  int64_t batch = 1;
  for (const auto& [name, view] : inputs) {
    if (!view->present() || view->batch == 1 || view->batch == batch) continue;
    if (batch != 1)
      reject(std::string("the batch size of ") + name, "1 or " + to_string(batch), to_string(view->batch));
    batch = view->batch;
  }
  return batch;
}

// An empty tensor holds nothing, however large its other sizes are. Those would still cost time and memory.
void checkEmptyInputs(const Call& call, const Attention& a, int64_t batch) {
  if (!a.q.empty() && !a.k.empty() && !a.v.empty()) return;
  const Shape sizes{batch, a.q.heads, a.q.rows, a.k.rows, a.v.columns};
  double work = batch > 0;
  for (const int64_t size : sizes) work *= static_cast<double>(std::max<int64_t>(size, 1));
  const int64_t most = (1 << 20) + 256 * call.inputElements();
  if (work <= static_cast<double>(most)) return;
  reject("with an empty input, [batch, heads, queries, keys, value channels]",
         "sizes that, but for zeros, multiply to at most " + to_string(most), describe(sizes));
}

}  // namespace

AttentionOptions::AttentionOptions(const Attributes& attributes) {
  logits_.scale = attributes.number("scale", 0, "finite", [](float x) { return std::isfinite(x); });
  logits_.softcap =
      attributes.number("softcap", 0, "finite and not negative", [](float x) { return x >= 0 && x < kInfinity; });
  logits_.maskValue =
      attributes.number("mask_value", -kInfinity, "finite or -inf", [](float x) { return x < kInfinity; });
  const std::string mode = attributes.choice("mask_mode", {"add", "replace", "override"});
  logits_.maskMode = mode == "add" ? MaskMode::kAdd : mode == "replace" ? MaskMode::kReplace : MaskMode::kOverride;
  emptyRowsAreNan_ = attributes.choice("empty_rows", {"zero", "nan"}) == "nan";
  packed_ = attributes.text("packed", "");
  if (packed_.find_first_not_of("qkvo") != std::string::npos) {
    reject("attribute packed", "made of the letters q, k, v and o", '"' + packed_ + '"');
  }
}

Attention AttentionOptions::bind(const Call& call, const Tensor& offset) const {
  const Tensor bias = call.input(3, "bias", {Type::kFloat32, Type::kFloat16});
  return bindWith(call, bias, call.input(4, "mask", {Type::kBool}), offset);
}

Attention AttentionOptions::bindUnbiased(const Call& call) const {
  const Tensor mask = call.input(3, "mask", {Type::kBool});
  const Attention a = bindWith(call, {}, mask, {});
  if (a.logits.mask.heads > 1 || a.logits.mask.rows > 1) mask.rejectShape("[batch, 1, 1, keys]");
  return a;
}

Attention AttentionOptions::bindWith(const Call& call, const Tensor& bias, const Tensor& mask,
                                     const Tensor& offset) const {
  Attention a;
  a.q = tokensView(call.input(0, "Q", {Type::kFloat32, Type::kFloat16}), isPacked('q'));
  a.k = tokensView(call.input(1, "K", {a.q.type}), isPacked('k'));
  a.v = tokensView(call.input(2, "V", {a.q.type}), isPacked('v'));
  if (a.k.columns != a.q.columns) {
    reject("the channel count of K", "Q's " + to_string(a.q.columns), to_string(a.k.columns));
  }
  if (a.v.rows != a.k.rows) reject("the token count of V", "K's " + to_string(a.k.rows), to_string(a.v.rows));
  checkHeads("K", a.k.heads, a.q.heads);
  checkHeads("V", a.v.heads, a.q.heads);

  a.logits = logits_;
  if (logits_.scale == 0) a.logits.scale = static_cast<float>(1 / std::sqrt(std::max<int64_t>(a.q.columns, 1)));
  a.logits.bias = logitsView(bias, a.q, a.k);
  a.logits.mask = logitsView(mask, a.q, a.k);
  a.window.offset = offsetView(offset);
  a.emptyRowsAreNan = emptyRowsAreNan_ && a.k.rows > 0;

  const int64_t batch = commonBatch(a), heads = a.q.heads, queries = a.q.rows, channels = a.v.columns;
  checkEmptyInputs(call, a, batch);
  const bool packed = isPacked('o');
  void* output = call.output(0, {batch, packed ? queries : heads, packed ? heads : queries, channels});
  a.output = View::of(output, a.q.type, batch, heads, queries, channels, packed);
  return a;
}

}  // namespace attnpack
