// GroupSoftmax: attention over clusters of keys (Liang et al., "RITA: Group Attention is All You Need for Timeseries
// Analytics", 2023).
#include <cmath>

#include "ops/native/approximation.h"
#include "ops/native/attention_options.h"
#include "ops/native/near_options.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

class GroupSoftmax final : public Driver {
 public:
  explicit GroupSoftmax(const Attributes& attributes)
      : options_(attributes),
        padding_(attributes),
        near_(NearOptions::of(attributes)),
        groups_(attributes.integer("groups", 64, 1, 4096)),
        iterations_(attributes.integer("iterations", 3, 1, 100)),
        queriesMetric_(attributes.choice("metric", {"queries", "euclidean"}) == "queries"),
        epsilon_(attributes.number("epsilon", 0, "0 or above 1", [](float x) { return x == 0 || x > 1; })) {
    if (epsilon_ > 0 && near_.any()) reject("attribute epsilon", "0 with window, sink or threshold", "set");
  }

  void run(const Call& call, Backend& backend) const override {
    const Attention attention = options_.bind(call);
    const std::optional<Padding> padding = padding_.analyse(backend, attention, groups_);
    if (!padding) return near_.attendExactly(backend, attention);
    const Clusters groups = groupKeys(backend, attention, *padding);
    const Landmarks landmarks = clusterLandmarks(backend, groups, {attention.v, padding->keys});
    near_.attend(backend, attention, *padding, landmarks, groups.labels);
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
  NearOptions near_;
  int64_t groups_, iterations_;
  bool queriesMetric_;
  float epsilon_;
};

const Registration<GroupSoftmax> registration("GroupSoftmax", kSharedInputs);

}  // namespace
}  // namespace attnpack
