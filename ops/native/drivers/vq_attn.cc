// VQAttn: attention over vector-quantised keys (Lingle, "Transformer-VQ: Linear-Time Transformers via Vector
// Quantization", 2024).
#include "ops/native/drivers/vq_attn.h"

#include "ops/native/approximation.h"
#include "ops/native/near_options.h"
#include "ops/native/registry.h"

namespace attnpack::vq {
namespace {

class VQAttn final : public Driver {
 public:
  explicit VQAttn(const Attributes& attributes)
      : options_(attributes),
        padding_(attributes),
        near_(NearOptions::of(attributes)),
        codes_(attributes.integer("codes", 64, 1, 4096)),
        block_(attributes.integer("block", 512, 1, 8192)),
        quantize_(attributes.flag("quantize", false)),
        causal_(attributes.flag("causal", false)) {
    if (near_.any() && (causal_ || quantize_))
      reject("each of window, sink and threshold", "0 with causal or quantize", "set");
  }

  void run(const Call& call, Backend& backend) const override {
    Attention a = causal_ ? options_.bind(call, call.input(kOffset, "offset", {Type::kInt64})) : options_.bind(call);
    if (causal_) a.window.right = 0;
    const Inputs in(call, a, codes_, block_);
    if (in.mustWalk()) {
      if (a.output.batch == 0 || (a.output.empty() && !in.hasState())) return;
      return walkBlocks(backend, a, in, findLiveTokens(backend, a, -1, true), block_, quantize_);
    }
    const std::optional<Padding> padding = padding_.analyse(backend, a, quantize_ ? 0 : causal_ ? 2 * block_ : codes_);
    if (!padding) return near_.attendExactly(backend, a);
    if (!causal_) return attendToCodes(backend, a, in, *padding);
    a.seesKeys = padding->exact;
    backend.attend(a);
    walkBlocks(backend, a, in, *padding, block_, quantize_);
  }

 private:
  void attendToCodes(Backend& backend, const Attention& a, const Inputs& in, const Padding& padding) const {
    const Selection& live = padding.keys;
    Clusters codes = codesFor(backend, in.codebook, a.k.rows);
    if (quantize_) {
      backend.assignNearest({a.k, live}, in.metric, codes);
    } else {
      const View means = backend.tensor(Type::kFloat32, a.output.batch, a.k.heads, codes_, a.k.columns);
      backend.assignAndAverage({a.k, live}, in.metric, codes, means);
      codes.centres = means;
    }
    near_.attend(backend, a, padding, clusterLandmarks(backend, codes, {a.v, live}), codes.labels);
  }

  AttentionOptions options_;
  PaddingOptions padding_;
  NearOptions near_;
  int64_t codes_, block_;
  bool quantize_, causal_;
};

const Registration<VQAttn> registration("VQAttn", kInputCount,
                                        {Type::kFloat32, Type::kFloat32, Type::kFloat32, Type::kInt64});

}  // namespace
}  // namespace attnpack::vq
