// FlashAttnWithCache: the inputs, outputs and attributes of com.microsoft.GroupQueryAttention, as ORT's CPU provider
// reads them. Unlike the shared drivers it reads tensors, since the size of its outputs depends on one.
#include <cmath>

#include "ops/native/primitives/cache.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

using std::to_string;

enum Input {
  kQuery,
  kKey,
  kValue,
  kPastKey,
  kPastValue,
  kLastPositions,
  kTotal,
  kCos,
  kSin,
  kPositionIds,
  kBias,
  kSinks,
  kKeyScale,
  kValueScale,
  kQueryNorm,
  kKeyNorm,
  kInputCount
};

constexpr int64_t kMost = 1 << 30;

int64_t elementsOf(const Tensor& tensor) {
  if (!tensor.present() || std::count(tensor.shape.begin(), tensor.shape.end(), 0)) return 0;
  int64_t count = 1;
  for (const int64_t size : tensor.shape) count *= size;
  return count;
}

void requireWithin(const char* subject, int64_t value, int64_t least, int64_t most) {
  if (value < least || value > most) reject(subject, to_string(least) + " to " + to_string(most), to_string(value));
}

float readEpsilon(const Attributes& attributes, const char* name) {
  const auto isValid = [](float x) { return x >= 0 && x < kInfinity; };
  const char* expected = "finite and not negative";
  return attributes.number(name, attributes.number("qk_norm_epsilon", 1e-6f, expected, isValid), expected, isValid);
}

class FlashAttnWithCache final : public Driver {
 public:
  explicit FlashAttnWithCache(const Attributes& attributes)
      : heads_(attributes.integer("num_heads", 0, 1, kMost)),
        keyHeads_(attributes.integer("kv_num_heads", 0, 1, kMost)),
        window_(attributes.integer("local_window_size", -1)),
        scale_(attributes.number("scale", 0, "finite", [](float x) { return std::isfinite(x); })),
        softcap_(attributes.number("softcap", 0, "finite", [](float x) { return std::isfinite(x); })),
        queryEpsilon_(readEpsilon(attributes, "q_norm_epsilon")),
        keyEpsilon_(readEpsilon(attributes, "k_norm_epsilon")),
        causal_(attributes.flag("causal", true)),
        rotates_(attributes.integer("do_rotary", 0) == 1),
        interleaved_(attributes.integer("rotary_interleaved", 0) == 1),
        smooth_(attributes.integer("smooth_softmax", 0) == 1),
        slides_(attributes.integer("sliding_window_cache", 0) == 1),
        permitsInt8_(attributes.choice("precision", {"float32", "int8"}) == "int8") {
    if (!divides(keyHeads_, heads_)) reject("kv_num_heads", "a divisor of " + to_string(heads_), to_string(keyHeads_));
    if (window_ == 0 || (window_ > 0 && !causal_)) reject("local_window_size", "-1", to_string(window_));
    if (slides_) requireWithin("with a sliding cache, local_window_size", window_, 1, kMost);
  }

  void run(const Call& call, Backend& backend) const override {
    CachedAttention c{};
    bindOperands(call, c.step);
    const int64_t total = readTotal(call);
    bindPast(call, c);
    bindLengths(call, c, total);
    bindNorms(call, c);
    if (rotates_) bindRotary(call, c, total);
    bindLogits(call, c, total);
    bindOutputs(call, c);
    dynamic_cast<CachePrimitives&>(backend).attendWithCache(c);
  }

 private:
  // Without `key`, `query` holds the heads of all three, side by side.
  void bindOperands(const Call& call, Attention& a) const {
    const Tensor query = call.input(kQuery, "query", {Type::kFloat32, Type::kFloat16});
    const Tensor key = call.input(kKey, "key", {query.type});
    const Tensor value = call.input(kValue, "value", {query.type});
    const int64_t heads = key.present() ? heads_ : heads_ + 2 * keyHeads_;
    if (query.shape.size() != 3 || !elementsOf(query) || query.shape[2] % heads) {
      query.rejectShape("[batch, tokens, " + to_string(heads) + " · channels], and not empty");
    }
    const int64_t batch = query.shape[0];
    const int64_t tokens = query.shape[1];
    const int64_t channels = query.shape[2] / heads;
    const auto viewOf = [&](const Tensor& tensor, int64_t firstHead, int64_t count) {
      View view = View::of(tensor.data, tensor.type, batch, tensor.shape[2] / channels, tokens, channels, true);
      view.data = view.at(0, firstHead);
      view.heads = count;
      return view;
    };
    if (key.present()) {
      key.requireShape("[batch, tokens, key heads · channels]", {batch, tokens, keyHeads_ * channels});
      value.requireShape("that of key", key.shape);
    }
    a.q = viewOf(query, 0, heads_);
    a.k = key.present() ? viewOf(key, 0, keyHeads_) : viewOf(query, heads_, keyHeads_);
    a.v = key.present() ? viewOf(value, 0, keyHeads_) : viewOf(query, heads_ + keyHeads_, keyHeads_);
    // Before 1.24, ORT's window holds that many keys and the query's own. The original's answers are the ones to keep.
    const int64_t ownKeys = ort::minorVersion >= 24 || slides_ ? 1 : 0;
    a.window.left = window_ > 0 ? std::min(window_, kMost) - ownKeys : -1;
    a.window.right = causal_ ? 0 : -1;
    a.permitsInt8 = permitsInt8_;
  }

  static int64_t readTotal(const Call& call) {
    const Tensor tensor = call.input(kTotal, "total_sequence_length", {Type::kInt32});
    if (elementsOf(tensor) != 1) tensor.rejectShape("[] or [1]");
    const int64_t total = *static_cast<const int32_t*>(tensor.data);
    requireWithin("total_sequence_length", total, 1, kMost);
    return total;
  }

  void bindPast(const Call& call, CachedAttention& c) const {
    const View& k = c.step.k;
    const Tensor keys = call.input(kPastKey, "past_key", {k.type});
    const Tensor values = call.input(kPastValue, "past_value", {k.type});
    for (const Input scale : {kKeyScale, kValueScale}) {
      if (call.input(scale, "a scale", {Type::kFloat32}).present()) reject("the cache", "floats", "quantised");
    }
    if (!keys.present() && !values.present()) return;
    const int64_t rows = keys.shape.size() == 4 ? keys.shape[2] : 0;
    keys.requireShape("[batch, key heads, rows, channels]", {k.batch, k.heads, rows, k.columns});
    values.requireShape("that of past_key", keys.shape);
    c.pastKeys = View::of(keys.data, k.type, k.batch, k.heads, rows, k.columns);
    c.pastValues = View::of(values.data, k.type, k.batch, k.heads, rows, k.columns);
  }

  void bindLengths(const Call& call, CachedAttention& c, int64_t total) const {
    const int64_t tokens = c.step.q.rows;
    const int64_t held = c.pastKeys.rows;
    const Tensor last = call.input(kLastPositions, "seqlens_k", {Type::kInt32});
    if (elementsOf(last) != c.step.q.batch) last.rejectShape("[batch] = [" + to_string(c.step.q.batch) + "]");
    c.lastPositions = static_cast<const int32_t*>(last.data);
    c.slides = slides_;
    c.presentKeys.rows = slides_ ? held : std::max(total, held);
    requireWithin("the row count of the cache", c.presentKeys.rows, slides_ ? window_ : tokens, kMost);

    const int64_t shortest = slides_ ? tokens : 1;
    const int64_t longest = slides_ ? kMost : std::min(c.presentKeys.rows, held + tokens);
    for (int64_t entry = 0; entry < c.step.q.batch; ++entry) {
      requireWithin("each of seqlens_k", c.lastPositions[entry], shortest - 1, longest - 1);
    }
  }

  void bindNorms(const Call& call, CachedAttention& c) const {
    const View& q = c.step.q;
    const Tensor forQueries = call.input(kQueryNorm, "q_norm_weight", {q.type});
    const Tensor forKeys = call.input(kKeyNorm, "k_norm_weight", {q.type});
    if (!forQueries.present() && !forKeys.present()) return;
    const auto weightsOf = [&](const Tensor& tensor) {
      tensor.requireShape("[channels]", {q.columns});
      return View::of(tensor.data, q.type, 1, 1, 1, q.columns);
    };
    c.queryNorm = {weightsOf(forQueries), queryEpsilon_};
    c.keyNorm = {weightsOf(forKeys), keyEpsilon_};
  }

  void bindRotary(const Call& call, CachedAttention& c, int64_t total) const {
    const View& q = c.step.q;
    const Tensor cos = call.input(kCos, "cos_cache", {q.type});
    const Tensor sin = call.input(kSin, "sin_cache", {q.type});
    const Tensor ids = call.input(kPositionIds, "position_ids", {Type::kInt64});
    if (cos.shape.size() != 2 || !elementsOf(cos) || 2 * cos.shape[1] > q.columns) {
      cos.rejectShape("[positions, at most " + to_string(q.columns / 2) + "]");
    }
    sin.requireShape("that of cos_cache", cos.shape);
    const int64_t positions = cos.shape[0];
    c.rotary.cos = View::of(cos.data, q.type, 1, 1, positions, cos.shape[1]);
    c.rotary.sin = View::of(sin.data, q.type, 1, 1, positions, cos.shape[1]);
    c.rotary.interleaved = interleaved_;
    if (ids.present()) {
      c.rotary.countsOn = total == q.rows;
      if (elementsOf(ids) < (c.rotary.countsOn ? 1 : q.batch * q.rows)) ids.rejectShape("[batch, tokens]");
      c.rotary.positions = static_cast<const int64_t*>(ids.data);
    }
    for (int64_t entry = 0; entry < q.batch; ++entry) {
      for (int64_t token = 0; token < q.rows; ++token) {
        requireWithin("each position, to have a row in cos_cache,", c.positionOf(entry, token), 0, positions - 1);
      }
    }
  }

  void bindLogits(const Call& call, CachedAttention& c, int64_t total) const {
    Attention& a = c.step;
    a.logits.scale = scale_ != 0 ? scale_ : static_cast<float>(1 / std::sqrt(a.q.columns));
    a.logits.softcap = std::max(softcap_, 0.f);

    const Tensor sinks = call.input(kSinks, "head_sink", {a.q.type});
    if (sinks.present()) {
      sinks.requireShape("[heads]", {heads_});
      c.sinks = View::of(sinks.data, sinks.type, 1, 1, 1, heads_);
    }
    c.sinksAtZero = smooth_;

    const Tensor bias = call.input(kBias, "attention_bias", {a.q.type});
    if (bias.present()) {
      const Shape& shape = bias.shape;
      const int64_t longest = int64_t{*std::max_element(c.lastPositions, c.lastPositions + a.q.batch)} + 1;
      if (shape.size() != 4 || !fits(shape[0], a.q.batch) || !fits(shape[1], heads_) || shape[2] != a.q.rows ||
          shape[3] < longest) {
        bias.rejectShape("[batch or 1, heads or 1, tokens, total_sequence_length]");
      }
      if (slides_) reject("with a sliding cache, attention_bias", "absent", "given");
      a.logits.bias = View::of(bias.data, bias.type, shape[0], shape[1], shape[2], shape[3]);
    }

    // ORT has a tiled kernel for these cases and a plain one for the rest. They differ on padded and masked rows.
    const bool isTiled = a.q.type == Type::kFloat32 && softcap_ == 0 && !sinks.present() && !smooth_;
    a.emptyRowsAreNan = !isTiled;
    c.windowStops = !isTiled && window_ > 0;
    c.lowestMasksRows = isTiled && bias.present() && total > 1;
  }

  void bindOutputs(const Call& call, CachedAttention& c) const {
    const View& q = c.step.q;
    void* output = call.output(0, {q.batch, q.rows, heads_ * q.columns});
    c.step.output = View::of(output, q.type, q.batch, heads_, q.rows, q.columns, true);
    const int64_t rows = c.presentKeys.rows;
    const auto present = [&](size_t index) {
      void* data = call.output(index, {q.batch, keyHeads_, rows, q.columns});
      return View::of(data, q.type, q.batch, keyHeads_, rows, q.columns);
    };
    c.presentKeys = present(1);
    c.presentValues = present(2);
  }

  const int64_t heads_, keyHeads_, window_;
  const float scale_, softcap_, queryEpsilon_, keyEpsilon_;
  const bool causal_, rotates_, interleaved_, smooth_, slides_, permitsInt8_;
};

const Registration<FlashAttnWithCache> withCache("FlashAttnWithCache", kInputCount, {Type::kAny, Type::kAny}, 1);

}  // namespace
}  // namespace attnpack
