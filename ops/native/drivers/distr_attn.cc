// DistrAttn: shorter products by merging channels (Jin et al., "DistrAttention: An Efficient and Flexible
// Self-Attention Mechanism on Modern GPUs", 2025).
#include <algorithm>

#include "ops/native/approximation.h"
#include "ops/native/attention_options.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

View someRows(View view, int64_t first, int64_t count) {
  view.data = view.at(0, 0, first);
  view.rows = count;
  if (count == 1) view.rowStride = 0;
  return view;
}

class DistrAttn final : public Driver {
 public:
  explicit DistrAttn(const Attributes& attributes)
      : options_(attributes),
        padding_(attributes),
        causal_(attributes.flag("causal", false)),
        groupSize_(attributes.integer("group_size", 2, 1, 64)),
        merge_(attributes.choice("merge", {"mean", "first"}) == "mean" ? Merge::kMean : Merge::kFirst),
        sorting_{attributes.integer("block", 64, 1, 1024), attributes.choice("order", {"mean", "hash"}) == "hash",
                 static_cast<uint32_t>(attributes.integer("seed", 0, 0, std::numeric_limits<int32_t>::max()))} {}

  void run(const Call& call, Backend& backend) const override {
    Attention a = options_.bind(call, call.input(kSharedInputs, "offset", {Type::kInt64}));
    if (causal_) a.window.right = 0;
    if (!causal_) a.window.offset = {};
    const bool gains = a.q.rows > sorting_.block && a.q.columns > 0;
    std::optional<Padding> padding = gains ? padding_.analyse(backend, a, sorting_.block) : std::nullopt;
    if (!padding) return backend.attend(a);

    if (causal_) padding->queries = padding->keys;
    const View ranked = attendByBlock(backend, a, *padding);
    a.seesKeys = padding->exact;
    backend.attend(a);
    backend.restoreOrder(ranked, padding->queries, !causal_, a.output);
  }

 private:
  // Gives the outputs by the rank of their queries. Each block has keys of its own, so only one block's are kept.
  View attendByBlock(Backend& backend, const Attention& a, const Padding& padding) const {
    const int64_t batch = a.output.batch, heads = a.q.heads, queries = a.q.rows, block = sorting_.block;
    const auto floats = [&](int64_t rows, int64_t columns) {
      return backend.tensor(Type::kFloat32, batch, heads, rows, columns);
    };
    const int64_t groups = ceilDiv(a.q.columns, groupSize_);
    const View q = floats(block, groups), k = floats(a.k.rows, groups), ranked = floats(queries, a.v.columns);
    const View orders = backend.tensor(Type::kInt64, batch, heads, ceilDiv(queries, block), a.q.columns);
    backend.sortChannels({a.q, padding.queries}, sorting_, orders);

    // Under causality the keys go by rank too, which puts the padding after every live query.
    const Points keys{a.k, causal_ ? padding.keys : Selection{}};
    const View values = causal_ ? valuesByRank(backend, a, padding.keys) : a.v;
    Attention step = a;
    step.window.offset = {};
    if (causal_) step.logits = {a.logits.scale, a.logits.softcap, -kInfinity, MaskMode::kAdd, {}, {}};
    for (int64_t first = 0; first < queries; first += block) {
      const int64_t count = std::min(block, queries - first), seen = causal_ ? first + count : a.k.rows;
      step.q = someRows(q, 0, count);
      step.k = someRows(k, 0, seen);
      step.v = someRows(values, 0, seen);
      step.output = someRows(ranked, first, count);
      const ChannelGroups grouping{someRows(orders, first / block, 1), groupSize_};
      backend.mergeChannels({a.q, padding.queries}, first, grouping, merge_, step.q);
      backend.mergeChannels(keys, 0, grouping, Merge::kSum, step.k);
      backend.attend(step);
    }
    return ranked;
  }

  static View valuesByRank(Backend& backend, const Attention& a, const Selection& keys) {
    const View values = backend.tensor(Type::kFloat32, a.output.batch, a.v.heads, a.v.rows, a.v.columns);
    backend.gatherRows(a.v, View::of(keys.positions, Type::kInt64, values.batch, 1, 1, keys.capacity), values);
    return values;
  }

  AttentionOptions options_;
  PaddingOptions padding_;
  bool causal_;
  int64_t groupSize_;
  Merge merge_;
  ChannelSorting sorting_;
};

const Registration<DistrAttn> registration("DistrAttn", kSharedInputs + 1);

}  // namespace
}  // namespace attnpack
