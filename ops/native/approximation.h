// Steps that the approximate operators share.
#pragma once

#include <optional>

#include "ops/native/backend.h"
#include "ops/native/node.h"

namespace attnpack {

// Decides which tokens are live, and which batch entries get exact attention.
class PaddingOptions {
 public:
  explicit PaddingOptions(const Attributes& attributes);

  // `budget` is the number of live keys up to which approximating gains nothing. Gives nothing when the shapes alone
  // show that every entry is exact. A causal call must be a whole prompt, or if `takesChunks`, the last of its tokens
  // and more than `budget` of them.
  std::optional<Padding> analyse(Backend& backend, const Attention& attention, int64_t budget,
                                 bool takesChunks = false) const;

 private:
  int64_t minTokens_;
  bool selfAttention_;
};

// Lists the live tokens, whatever the shapes. The bias and mask must have one row and one head.
Padding findLiveTokens(Backend& backend, const Attention& attention, int64_t exactUpTo, bool selfAttention);

// The tokens as they come, in blocks of `size`.
Blocks inOrder(const Selection& tokens, int64_t batch, int64_t size);

// The metric in which a distance between points is the change in their dot products with `probes`.
View dotProductMetric(Backend& backend, const Points& probes, int64_t batch, int64_t heads);

struct KMeans {
  int64_t clusters;
  int64_t iterations;
  View metric;                // Euclidean if absent
  int64_t spareCapacity = 0;  // Room for centres that are added later

  Clusters run(Backend& backend, const Points& points, int64_t batch) const;
};

// Each cluster's centre as key, its mean value as value, and its size as weight.
Landmarks clusterLandmarks(Backend& backend, const Clusters& clusters, const Points& values);

}  // namespace attnpack
