// ForgettingAttn: causal attention that skips what forget gates or ALiBi have made negligible (Lin et al., "Adaptive
// Computation Pruning for the Forgetting Transformer", 2025).
#include <cmath>

#include "ops/native/attention_options.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

View gatesView(const Tensor& gates, const Attention& a) {
  if (!gates.present()) return {};
  const Shape& shape = gates.shape;
  if (shape.size() != 3 || !fits(shape[0], a.output.batch) || !fits(shape[1], a.q.heads) || shape[2] != a.k.rows) {
    gates.rejectShape(describe({a.output.batch, a.q.heads, a.k.rows}) + ", or 1 for batch or heads");
  }
  if (a.logits.maskValue > -kInfinity) reject("attribute mask_value", "-inf with log_gates", "finite");
  return View::of(gates.data, gates.type, shape[0], shape[1], 1, shape[2]);
}

class ForgettingAttn final : public Driver {
 public:
  explicit ForgettingAttn(const Attributes& attributes)
      : options_(attributes),
        epsilon_(
            attributes.number("epsilon", 4.54e-5f, "0 or more, and below 1", [](float x) { return x >= 0 && x < 1; })),
        scoreBound_(attributes.number("score_bound", 0, "finite and not negative",
                                      [](float x) { return x >= 0 && x < kInfinity; })) {}

  void run(const Call& call, Backend& backend) const override {
    Attention a = options_.bind(call, call.input(kSharedInputs, "offset", {Type::kInt64}));
    a.window.right = 0;
    const View gates = gatesView(call.input(kSharedInputs + 1, "log_gates", {Type::kFloat32, Type::kFloat16}), a);
    if (a.output.empty() || a.k.rows == 0) return backend.attend(a);

    if (gates.present()) {
      a.forgetting.sums = backend.tensor(Type::kFloat32, a.output.batch, a.q.heads, a.k.rows, 2);
      backend.sumLogGates(gates, a.forgetting.sums);
    }
    const bool canFade = gates.present() || a.logits.bias.present();
    if (epsilon_ > 0 && canFade && a.logits.bias.rows <= 1 && a.logits.mask.rows <= 1) {
      a.forgetting.firstKeys = backend.tensor(Type::kInt64, a.output.batch, a.q.heads, 1, a.q.rows);
      backend.findFirstKeys(a, marginFor(backend, a));
    }
    backend.attend(a);
  }

 private:
  Margin marginFor(Backend& backend, const Attention& a) const {
    const float logOdds = static_cast<float>(std::log(static_cast<double>(a.k.rows) / epsilon_));
    if (scoreBound_ > 0) return {{}, {}, scoreBound_, logOdds};
    const auto normsOf = [&](const View& rows) {
      const View norms = backend.tensor(Type::kFloat32, a.output.batch, rows.heads, 1, 1);
      backend.largestNorms({rows, {}}, norms);
      return norms;
    };
    return {normsOf(a.q), normsOf(a.k), a.logits.softcap > 0 ? a.logits.softcap : kInfinity, logOdds};
  }

  AttentionOptions options_;
  float epsilon_, scoreBound_;
};

const Registration<ForgettingAttn> registration("ForgettingAttn", kSharedInputs + 2);

}  // namespace
}  // namespace attnpack
