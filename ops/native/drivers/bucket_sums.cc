// BucketSums: sums of values through hash tables.
#include "ops/native/attention_options.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

class BucketSums final : public Driver {
 public:
  explicit BucketSums(const Attributes& attributes)
      : options_(attributes), bits_(attributes.integer("bits", 9, 0, 16)), causal_(attributes.flag("causal", false)) {}

  void run(const Call& call, Backend& backend) const override {
    Attention a = options_.bindUnbiased(call);
    if (causal_) a.window.right = 0;
    if (a.q.columns < 1 || a.q.columns > kMostHashes) {
      reject("the hash count", "1 to " + std::to_string(kMostHashes), std::to_string(a.q.columns));
    }
    HashTables tables{int64_t{1} << bits_, a.k.heads == a.v.heads ? a.k.heads : a.q.heads, {}, {}};
    const Tensor past = call.input(kUnbiasedInputs, "past_tables", {Type::kFloat32});
    if (past.present() || call.outputCount() > 1) bindState(call, a, past, tables);
    if (!a.output.empty() || !tables.next.empty()) backend.sumBuckets(a, tables);
  }

 private:
  static constexpr int64_t kMostHashes = 1024;

  void bindState(const Call& call, const Attention& a, const Tensor& past, HashTables& tables) const {
    if (!causal_) reject("attribute causal", "1 with state", "0");
    if (a.v.heads != a.k.heads) {
      reject("the head count of V", "K's " + std::to_string(a.k.heads) + " with state", std::to_string(a.v.heads));
    }
    const Shape shape{a.output.batch, a.k.heads, a.q.columns * tables.buckets, a.v.columns};
    past.requireShape("[batch, key heads, hashes * 2^bits, value channels]", shape);
    if (call.outputCount() != 2) reject("the output count with state", "2", std::to_string(call.outputCount()));
    const auto viewOf = [&](void* data) { return View::of(data, past.type, shape[0], shape[1], shape[2], shape[3]); };
    tables.past = viewOf(past.data);
    tables.next = viewOf(call.output(1, shape));
  }

  AttentionOptions options_;
  int64_t bits_;
  bool causal_;
};

const Registration<BucketSums> registration("BucketSums", kUnbiasedInputs + 1, {Type::kFloat32});

}  // namespace
}  // namespace attnpack
