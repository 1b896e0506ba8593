// BlockSparseAttn: attention over chosen blocks of keys (Liu et al., "Rectified SpaAttn: Revisiting Attention Sparsity
// for Efficient Video Generation", 2025). See docs/operators/block-sparse-attn.md.
#include <algorithm>

#include "ops/native/approximation.h"
#include "ops/native/attention_options.h"
#include "ops/native/matrices.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

constexpr int64_t kCausalSink = 1, kCausalWindow = 128, kCausalDense = 64;
constexpr int64_t kKeySamples = 512;

View blockMaskView(const Tensor& mask, const Attention& a) {
  if (!mask.present()) return {};
  const Shape full{a.output.batch, a.q.heads, a.lists.rows, a.lists.capacity};
  const Shape& shape = mask.shape;
  if (shape.size() != 4 || !std::equal(shape.begin(), shape.end(), full.begin(), fits)) {
    mask.rejectShape("of rank 4 and broadcastable to " + describe(full));
  }
  return View::of(mask.data, mask.type, shape[0], shape[1], shape[2], shape[3]);
}

class BlockSparseAttn final : public Driver {
 public:
  explicit BlockSparseAttn(const Attributes& attributes)
      : options_(attributes),
        padding_(attributes),
        causal_(attributes.flag("causal", false)),
        sort_(attributes.flag("sort", true)),
        gate_(attributes.flag("gate", true)),
        block_(attributes.integer("block", 64, 1, 4096)),
        select_(attributes.choice("select", {"auto", "pooled", "keys", "probes"})),
        tail_(attributes.choice("tail", {"corrected", "landmarks", "rectified", "drop"})),
        threshold_(attributes.number("threshold", 2, "above 0", [](float x) { return x > 0 && x < kInfinity; })),
        temper_(attributes.number("temper", kProbeTemper, "above 0, up to 1", [](float x) { return x > 0 && x <= 1; })),
        permitsInt8_(attributes.choice("precision", {"float32", "int8"}) == "int8") {
    const auto tokens = [&](const char* name, int64_t ifCausal) {
      const int64_t given = attributes.integer(name, -1, -1, std::numeric_limits<int32_t>::max());
      return given >= 0 ? given : causal_ ? ifCausal : 0;
    };
    choice_.keep = attributes.number("keep", 0.125, "0 to 1", [](float x) { return x >= 0 && x <= 1; });
    choice_.mass = attributes.number("mass", 0, "0 or more, and below 1", [](float x) { return x >= 0 && x < 1; });
    choice_.pinned = {tokens("sink", kCausalSink), tokens("dense", kCausalDense)};
    window_ = tokens("window", kCausalWindow);
    if (window_ > 0) choice_.reach = ceilDiv(window_, block_);
    if (select_ == "probes" && tail_ == "rectified")
      reject("attribute tail", "corrected, landmarks or drop with select=probes", tail_);
    if (causal_ && tail_ == "rectified") reject("attribute tail", "corrected, landmarks or drop if causal", tail_);
    if (causal_ && tail_ == "corrected") tail_ = "landmarks";
  }

  void run(const Call& call, Backend& backend) const override {
    Attention attention = options_.bind(call, call.input(kSharedInputs, "offset", {Type::kInt64}));
    if (causal_) attention.window.right = 0;
    if (!causal_) attention.window.offset = {};
    const Tensor blockMask = call.input(kSharedInputs + 1, "block_mask", {Type::kBool});
    if (select_ == "probes") {
      if (blockMask.present()) reject("block_mask", "absent with select=probes", "given");
      return attendByProbes(backend, attention);
    }
    if (std::optional<Padding> padding = padding_.analyse(backend, attention, block_)) {
      if (causal_) padding->queries = padding->keys;
      attention.seesKeys = padding->exact;
      attention.lists = emptyLists(backend, attention, *padding);
      BlockChoice choice = choice_;
      choice.given = blockMaskView(blockMask, attention);
      // A window and a given mask speak of the tokens' own order.
      const bool sorts = sort_ && !causal_ && choice.reach < 0 && !choice.given.present();
      if (sorts) {
        sortKeys(backend, attention, *padding, attention.lists.keys);
        sortQueries(backend, attention, *padding, attention.lists.queries);
      }
      plan(backend, attention, choice, select_ == "auto" ? sorts || tail_ == "rectified" : select_ == "pooled");
    }
    backend.attend(attention);
  }

 private:
  void attendByProbes(Backend& backend, Attention a) const {
    a.permitsInt8 = permitsInt8_;
    std::optional<Padding> padding = padding_.analyse(backend, a, block_, true);
    if (!padding) return backend.attend(a);
    if (causal_ && a.q.rows == a.k.rows) padding->queries = padding->keys;
    a.seesKeys = padding->exact;

    NearField near{inOrder(padding->queries, a.output.batch, block_), padding->keys};
    near.causal = causal_;
    near.window = window_;
    near.sink = choice_.pinned.sink;
    near.dense = choice_.pinned.dense;
    near.threshold = threshold_;
    near.temper = temper_;
    near.dropsRest = tail_ == "drop";
    if (sort_ && !causal_ && window_ == 0) sortQueries(backend, a, *padding, near.queries);
    backend.attendNear(a, near);
  }

  BlockLists emptyLists(Backend& backend, const Attention& a, const Padding& padding) const {
    const int64_t batch = a.output.batch, heads = a.q.heads;
    const int64_t rows = ceilDiv(a.q.rows, block_), capacity = ceilDiv(a.k.rows, block_);
    return {inOrder(padding.queries, batch, block_),
            inOrder(padding.keys, batch, block_),
            backend.array<int32_t>({batch, heads, rows, capacity}),
            backend.array<int32_t>({batch, heads, rows}),
            heads,
            rows,
            capacity};
  }

  void sortTokens(Backend& backend, const View& points, const View& metric, Blocks& blocks) const {
    const View order = backend.tensor(Type::kInt64, metric.batch, points.heads, 1, points.rows);
    backend.sortIntoBlocks(points, blocks, choice_.pinned, metric, order);
    blocks.order = order;
  }

  void sortKeys(Backend& backend, const Attention& a, const Padding& padding, Blocks& blocks) const {
    sortTokens(backend, a.k, dotProductMetric(backend, {a.q, padding.queries}, a.output.batch, a.k.heads), blocks);
  }

  // What all keys have in common changes no weight, so queries are compared by the centred keys.
  void sortQueries(Backend& backend, const Attention& a, const Padding& padding, Blocks& blocks) const {
    const Matrices matrices{backend, a.output.batch};
    const Points keys{a.k, padding.keys};
    const View mean = matrices.summary(keys, a.k.heads).mean;
    sortTokens(backend, a.q, matrices.moment({keys, {}, mean, kKeySamples}, a.k.heads), blocks);
  }

  // Fills the lists, and adds what the tail needs.
  void plan(Backend& backend, Attention& a, const BlockChoice& choice, bool poolsKeys) const {
    BlockLists& lists = a.lists;
    const int64_t batch = a.output.batch;
    const bool rectifies = tail_ == "rectified", corrects = tail_ == "corrected";
    const auto floats = [&](int64_t heads, int64_t rows, int64_t columns) {
      return backend.tensor(Type::kFloat32, batch, heads, rows, columns);
    };
    const auto pool = [&](const View& points, const Blocks& blocks, bool deviates, const View& logSizes = {},
                          int64_t* counts = nullptr) {
      const auto rows = [&] { return floats(points.heads, ceilDiv(points.rows, block_), points.columns); };
      const Pooled pooled{rows(), deviates ? rows() : View{}};
      backend.poolBlocks(points, blocks, pooled, logSizes, counts);
      return pooled;
    };

    const View logSizes = floats(a.k.heads, 1, lists.capacity);
    int64_t* counts = backend.array<int64_t>({batch, a.k.heads});
    BlockEstimate estimate;
    estimate.keys = pool(a.k, lists.keys, rectifies && gate_, logSizes, counts);
    if (tail_ != "drop") estimate.values = pool(a.v, lists.keys, false).means;
    if (choice.keep > 0 || choice.mass > 0 || rectifies || corrects) {
      estimate.queries = pool(a.q, lists.queries, rectifies && gate_);
      estimate.shares = floats(lists.heads, lists.rows, lists.capacity);
      backend.estimateShares(a, estimate, choice.pinned, poolsKeys);
    }
    backend.chooseBlocks(a, estimate.shares, choice);

    if (corrects || tail_ == "landmarks") a.landmarks = {estimate.keys.means, estimate.values, logSizes, counts};
    if (!rectifies && !corrects) return;
    lists.gains = floats(lists.heads, lists.rows, 1);
    lists.shifts = floats(lists.heads, lists.rows, a.v.columns);
    rectifies ? backend.rectifyTail(a, estimate) : backend.correctTail(a, estimate);
  }

  AttentionOptions options_;
  PaddingOptions padding_;
  bool causal_, sort_, gate_;
  int64_t block_;
  std::string select_, tail_;
  float threshold_, temper_;
  bool permitsInt8_;
  int64_t window_;
  BlockChoice choice_;
};

const Registration<BlockSparseAttn> registration("BlockSparseAttn", kSharedInputs + 2);

}  // namespace
}  // namespace attnpack
