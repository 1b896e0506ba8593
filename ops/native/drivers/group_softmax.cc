// GroupSoftmax: attention over clusters of keys (Liang et al., "RITA: Group Attention is All You Need for Timeseries
// Analytics", 2023).
#include <cmath>

#include "ops/native/approximation.h"
#include "ops/native/attention_options.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

class GroupSoftmax final : public Driver {
 public:
  explicit GroupSoftmax(const Attributes& attributes)
      : options_(attributes),
        padding_(attributes),
        groups_(attributes.integer("groups", 64, 1, 4096)),
        iterations_(attributes.integer("iterations", 3, 1, 100)),
        queriesMetric_(attributes.choice("metric", {"queries", "euclidean"}) == "queries"),
        epsilon_(attributes.number("epsilon", 0, "0 or above 1", [](float x) { return x == 0 || x > 1; })) {}

  void run(const Call& call, Backend& backend) const override {
    Attention attention = options_.bind(call);
    if (const std::optional<Padding> padding = padding_.analyse(backend, attention, groups_)) {
      const Clusters groups = groupKeys(backend, attention, *padding);
      attention.landmarks = clusterLandmarks(backend, groups, {attention.v, padding->keys});
      attention.seesKeys = padding->exact;
    }
    backend.attend(attention);
  }

 private:
  Clusters groupKeys(Backend& backend, const Attention& attention, const Padding& padding) const {
    const int64_t batch = attention.output.batch, heads = attention.k.heads;
    const Points keys{attention.k, padding.keys}, queries{attention.q, padding.queries};
    const View metric = queriesMetric_ ? dotProductMetric(backend, queries, batch, heads) : View{};
    const int64_t outliers = epsilon_ > 0 ? attention.k.rows : 0;
    const Clusters groups = KMeans{groups_, iterations_, metric, outliers}.run(backend, keys, batch);
    if (epsilon_ > 0) {
      const View queryNorms = backend.tensor(Type::kFloat32, batch, heads, 1, 1);
      backend.largestNorms(queries, queryNorms);
      backend.boundClusters(keys, std::log(epsilon_) / (2 * std::abs(attention.logits.scale)), queryNorms, groups);
    }
    return groups;
  }

  AttentionOptions options_;
  PaddingOptions padding_;
  int64_t groups_, iterations_;
  bool queriesMetric_;
  float epsilon_;
};

const Registration<GroupSoftmax> registration("GroupSoftmax", kSharedInputs);

}  // namespace
}  // namespace attnpack
