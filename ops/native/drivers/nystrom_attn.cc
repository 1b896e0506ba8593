// NystromAttn: attention through a few landmarks, after PnP-Nystra. docs/operators/nystrom-attn.md has the formulas.
#include "ops/native/attention_options.h"
#include "ops/native/near_options.h"
#include "ops/native/probes.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

using Op = Elementwise;

constexpr int64_t kRounds = 3, kProbesPerLandmark = 8;
constexpr float kLeastRidge = 1e-3f, kRidgeForNoise = 16, kLeastDenominator = 0.5f;

// The steps of one call.
struct Nystrom {
  Backend& backend;
  const Attention& exact;
  const Padding& padding;
  const int64_t count;

  const int64_t batch = exact.output.batch, heads = exact.q.heads, channels = exact.v.columns;
  const Matrices m{backend, batch};
  const Points queries{exact.q, padding.queries}, keys{exact.k, padding.keys}, values{exact.v, padding.keys};
  const Summary range = m.summary(values, exact.v.heads);

  Attention attendToLandmarks(const View& q, Landmarks landmarks, const View& landmarkValues) const {
    Attention a = exact;
    a.seesKeys = backend.array<bool>({batch});
    a.emptyRowsAreNan = false;
    a.v.columns = landmarkValues.columns;  // V is not read, but gives the width.
    landmarks.values = landmarkValues;
    a.landmarks = landmarks;
    return attendFrom(m, q, a);
  }

  // With the identity as values, the output is the weights.
  Attention weigh(const View& q, const Landmarks& landmarks) const {
    return attendToLandmarks(q, landmarks, m.diagonal(1, exact.k.heads, count));
  }

  // The change to the groups' values that brings the probes closest to their exact output.
  View fitCorrection(const View& weights, const View& misses) const {
    const View noise = m.summary(allRows(misses), heads).variance;
    const View whole = m.combine(Op::kMax, m.combine(Op::kAdd, noise, range.variance), 1e-30f);
    const View share = m.combine(Op::kDivide, noise, whole), squared = m.combine(Op::kMultiply, share, share);
    const View ridge = m.combine(Op::kAdd, m.combine(Op::kMultiply, squared, kRidgeForNoise), kLeastRidge);
    return m.solve(m.moment({allRows(weights)}, heads), ridge, m.moment({allRows(weights), misses}, heads),
                   weights.rows / kLeastRidge);
  }

  void attendToClusters(const NearOptions& near) const {
    const View metric = dotProductMetric(backend, queries, batch, exact.k.heads);
    const Clusters clusters = KMeans{count, kRounds, metric}.run(backend, keys, batch);
    const Landmarks groups = clusterLandmarks(backend, clusters, values);
    const View probes = sample(m, queries, kProbesPerLandmark * count);
    const View weights = weigh(probes, groups).output;
    Attention a = exact;
    a.permitsInt8 = near.any() && near.permitsInt8;
    const View truth = attendFrom(m, probes, a).output;

    if (!near.any()) {
      const View correction =
          fitCorrection(weights, m.combine(Op::kSubtract, truth, m.product(weights, groups.values)));
      a.seesKeys = padding.exact;
      a.landmarks = groups;
      a.landmarks.values = m.combine(Op::kAdd, groups.values, correction);
      return backend.attend(a);
    }

    a.output = m.zeros(heads, exact.q.rows, channels);
    near.attend(backend, a, padding, groups, clusters.labels);
    const View guesses = sample(m, {a.output, padding.queries}, probes.rows);
    const View correction = fitCorrection(weights, m.combine(Op::kSubtract, truth, guesses));
    // An exact entry has no groups, and so gets zeros added.
    backend.combine(Op::kAdd, a.output, attendToLandmarks(exact.q, groups, correction).output, exact.output, nullptr);
  }

  Landmarks windowMeans(const Points& points, const Grid& grid) const {
    const int64_t own = points.rows.heads;
    const Clusters windows{m.zeros(own, count, points.rows.columns), backend.array<int64_t>({batch, own}),
                           backend.tensor(Type::kInt64, batch, own, 1, points.selection.capacity)};
    const View logSizes = m.zeros(own, 1, count);
    backend.assignWindows(points.selection, grid, windows);
    backend.segmentMeans(points, windows, windows.centres, logSizes);
    return {windows.centres, {}, logSizes, windows.counts};
  }

  void attendToWindows(const Grid& grid, int64_t iterations) const {
    const Landmarks rows = windowMeans(queries, grid), columns = windowMeans(keys, grid);
    const Attention truth = attendFrom(m, rows.keys, exact), coarse = weigh(rows.keys, columns);
    const View logSizes = flipped(rows.logWeights), sizes = m.combine(Op::kExpOfSum, logSizes, 0);
    const View shares = m.combine(Op::kExpOfSum, m.combine(Op::kSubtract, coarse.logSums, truth.logSums), logSizes);
    const View inverse = m.pseudoInverse(m.combine(Op::kMultiply, coarse.output, shares), false, iterations);

    const View solved = m.zeros(heads, count, channels + 1);
    const View targets = m.combine(Op::kMultiply, m.combine(Op::kSubtract, truth.output, range.mean), sizes);
    backend.matrixProduct({inverse, targets}, columnsOf(solved, 0, channels));
    backend.matrixProduct({inverse, sizes}, columnsOf(solved, channels, 1));

    const View sums = attendToLandmarks(exact.q, columns, solved).output, ratios = columnsOf(sums, 0, channels);
    const View d = columnsOf(sums, channels, 1);
    const View square = m.combine(Op::kMax, m.combine(Op::kMultiply, d, d), kLeastDenominator * kLeastDenominator);
    backend.combine(Op::kMultiply, ratios, m.combine(Op::kDivide, d, square), ratios, nullptr);
    Attention fallback = exact;
    fallback.seesKeys = padding.exact;
    backend.attend(fallback);
    backend.combine(Op::kAdd, ratios, range.mean, exact.output, padding.exact);
  }
};

class NystromAttn final : public Driver {
 public:
  explicit NystromAttn(const Attributes& attributes)
      : options_(attributes),
        padding_(attributes),
        near_(NearOptions::windowOf(attributes)),
        landmarks_(attributes.integer("landmarks", 32, 1, 1024)),
        mode_(attributes.choice("mode", {"clusters", "segments", "windows"})),
        iterations_(attributes.integer("iterations", 6, 1, 24)),
        gridWidth_(attributes.integer("grid_width", 0, 0)) {
    if (near_.any() && mode_ != "clusters") reject("attribute mode", "clusters with a window", mode_);
  }

  void run(const Call& call, Backend& backend) const override {
    const Attention attention = options_.bind(call);
    const std::optional<Padding> padding = padding_.analyse(backend, attention, landmarks_);
    if (!padding) return near_.attendExactly(backend, attention);
    const Nystrom nystrom{backend, attention, *padding, landmarks_};
    if (mode_ == "clusters") {
      nystrom.attendToClusters(near_);
    } else {
      nystrom.attendToWindows(grid(), iterations_);
    }
    clip(backend, attention.output, nystrom.range, *padding);
  }

 private:
  Grid grid() const {
    if (mode_ == "segments") return {1, landmarks_, 1};
    auto down = static_cast<int64_t>(std::sqrt(landmarks_));
    while (landmarks_ % down) --down;
    return {gridWidth_, down, landmarks_ / down};
  }

  AttentionOptions options_;
  PaddingOptions padding_;
  NearOptions near_;
  int64_t landmarks_;
  std::string mode_;
  int64_t iterations_, gridWidth_;
};

const Registration<NystromAttn> registration("NystromAttn", kSharedInputs);

}  // namespace
}  // namespace attnpack
