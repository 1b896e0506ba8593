#include "ops/native/approximation.h"

#include <algorithm>

namespace attnpack {
namespace {

constexpr int64_t kMetricSamples = 512;

bool dependsOnKeyAlone(const View& view) { return view.heads <= 1 && view.rows <= 1; }

Selection roomFor(Backend& backend, int64_t batch, int64_t tokens) {
  return {backend.array<int64_t>({batch, tokens}), backend.array<int64_t>({batch}), tokens};
}

}  // namespace

PaddingOptions::PaddingOptions(const Attributes& attributes)
    : minTokens_(attributes.integer("min_tokens", 0, 0)), selfAttention_(attributes.flag("self_attention", true)) {}

std::optional<Padding> PaddingOptions::analyse(Backend& backend, const Attention& a, int64_t budget,
                                               bool takesChunks) const {
  const int64_t queries = a.q.rows, keys = a.k.rows;
  const int64_t exactUpTo = std::max(budget, minTokens_);
  if (a.output.empty() || keys <= exactUpTo || a.k.heads != a.v.heads) return std::nullopt;
  const bool onCache = a.window.right >= 0 && queries != keys;
  if (onCache && !(takesChunks && queries > budget && queries < keys)) return std::nullopt;
  if (!dependsOnKeyAlone(a.logits.bias) || !dependsOnKeyAlone(a.logits.mask)) return std::nullopt;
  if (!onCache) return findLiveTokens(backend, a, exactUpTo, selfAttention_);

  const int64_t batch = a.output.batch;
  const Padding padding{backend.array<bool>({batch}), roomFor(backend, batch, keys), roomFor(backend, batch, queries)};
  backend.findPadding(a, exactUpTo, padding);
  return padding;
}

Padding findLiveTokens(Backend& backend, const Attention& a, int64_t exactUpTo, bool selfAttention) {
  const int64_t batch = a.output.batch, queries = a.q.rows, keys = a.k.rows;
  const Selection liveKeys = roomFor(backend, batch, keys);
  const Selection liveQueries =
      selfAttention && queries == keys ? liveKeys : Selection{nullptr, backend.array<int64_t>({batch}), queries};
  const Padding padding{backend.array<bool>({batch}), liveKeys, liveQueries};
  backend.findPadding(a, exactUpTo, padding);
  return padding;
}

Blocks inOrder(const Selection& tokens, int64_t batch, int64_t size) {
  const View order = View::of(tokens.positions, Type::kInt64, batch, 1, 1, tokens.capacity);
  return {tokens.positions ? order : View{}, tokens.counts, size};
}

View dotProductMetric(Backend& backend, const Points& probes, int64_t batch, int64_t heads) {
  const View gram = backend.tensor(Type::kFloat32, batch, heads, probes.rows.columns, probes.rows.columns);
  backend.gramMatrix(probes, kMetricSamples, gram);
  return gram;
}

Clusters KMeans::run(Backend& backend, const Points& points, int64_t batch) const {
  const int64_t heads = points.rows.heads;
  const Clusters result{backend.tensor(Type::kFloat32, batch, heads, clusters + spareCapacity, points.rows.columns),
                        backend.array<int64_t>({batch, heads}),
                        backend.tensor(Type::kInt64, batch, heads, 1, points.selection.capacity)};
  backend.seedCentres(points, clusters, result);
  for (int64_t i = 0; i < iterations; ++i) backend.assignAndAverage(points, metric, result, result.centres);
  return result;
}

Landmarks clusterLandmarks(Backend& backend, const Clusters& clusters, const Points& values) {
  const View& centres = clusters.centres;
  const View means = backend.tensor(Type::kFloat32, centres.batch, centres.heads, centres.rows, values.rows.columns);
  const View logSizes = backend.tensor(Type::kFloat32, centres.batch, centres.heads, 1, centres.rows);
  backend.segmentMeans(values, clusters, means, logSizes);
  return {centres, means, logSizes, clusters.counts};
}

}  // namespace attnpack
