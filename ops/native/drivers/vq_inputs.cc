// Checks the inputs that only VQAttn has.
#include <algorithm>

#include "ops/native/drivers/vq_attn.h"

namespace attnpack::vq {
namespace {

View perKeyHead(const Tensor& tensor, const Attention& a, const char* axes, int64_t rows) {
  tensor.requireShape(axes, {a.k.heads, rows, a.k.columns});
  View view = View::of(tensor.data, tensor.type, 1, a.k.heads, rows, a.k.columns);
  view.batch = a.output.batch;
  return view;
}

View localBiasView(const Tensor& tensor, const View& output) {
  if (!tensor.present()) return {};
  const Shape &shape = tensor.shape, full{output.batch, output.heads, output.rows};
  if (shape.size() != 4 || !std::equal(shape.begin(), shape.end() - 1, full.begin(), fits)) {
    tensor.rejectShape("[batch or 1, heads or 1, queries or 1, distances]");
  }
  return View::of(tensor.data, tensor.type, shape[0], shape[1], shape[2], shape[3]);
}

void requireWalkable(const Attention& a) {
  const auto require = [](bool holds, const char* what) {
    if (!holds) throw std::invalid_argument(std::string("with state or local_bias, ") + what);
  };
  require(a.window.right == 0, "attribute causal must be 1");
  require(!a.logits.bias.present() && !a.window.offset.present(), "bias and offset must be absent");
  require(a.logits.mask.heads <= 1 && a.logits.mask.rows <= 1, "mask must be [batch, 1, 1, keys]");
  require(a.logits.maskValue <= -1000, "attribute mask_value must be -1000 or less");
  require(a.q.rows == a.k.rows, "Q and K must be the same tokens");
  require(a.k.heads == a.v.heads, "K and V must have the same head count");
  require(a.k.heads > 0, "K must have a head");
}

}  // namespace

Inputs::Inputs(const Call& call, const Attention& a, int64_t codes, int64_t block) {
  const auto floats = [&](Input index, const char* name) { return call.input(index, name, {Type::kFloat32}); };
  codebook = perKeyHead(floats(kCodebook, "codebook"), a, "[key heads, codes, channels]", codes);
  if (const Tensor given = floats(kMetric, "metric"); given.present()) {
    metric = perKeyHead(given, a, "[key heads, channels, channels]", a.k.columns);
  }
  localBias = localBiasView(call.input(kLocalBias, "local_bias", {Type::kFloat32, Type::kFloat16}), a.output);

  const Tensor keys = floats(kPastKeys, "past_keys"), values = floats(kPastValues, "past_values");
  const Tensor counts = floats(kPastCounts, "past_counts");
  const Tensor length = call.input(kPastLength, "past_length", {Type::kInt64});
  if (keys.present() || values.present() || counts.present() || length.present() || call.outputCount() > 1) {
    const int64_t batch = a.output.batch, heads = a.k.heads, rows = codes + 2 * block;
    keys.requireShape("[batch, key heads, codes + 2 * block, channels]", {batch, heads, rows, a.k.columns});
    values.requireShape("[batch, key heads, codes + 2 * block, value channels]", {batch, heads, rows, a.v.columns});
    counts.requireShape("[batch, key heads, codes]", {batch, heads, codes});
    length.requireShape("[batch]", {batch});
    if (call.outputCount() != 5) reject("the output count with state", "5", std::to_string(call.outputCount()));
    const auto stateAt = [&](void* k, void* v, void* c, void* l) {
      return State{View::of(k, Type::kFloat32, batch, heads, rows, a.k.columns),
                   View::of(v, Type::kFloat32, batch, heads, rows, a.v.columns),
                   View::of(c, Type::kFloat32, batch, heads, 1, codes), View::of(l, Type::kInt64, batch, 1, 1, 1)};
    };
    past = stateAt(keys.data, values.data, counts.data, length.data);
    next = stateAt(call.output(1, keys.shape), call.output(2, values.shape), call.output(3, counts.shape),
                   call.output(4, length.shape));
  }
  if (mustWalk()) requireWalkable(a);
}

}  // namespace attnpack::vq
