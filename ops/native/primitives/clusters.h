// Clustering.
#pragma once

#include "ops/native/primitives/tokens.h"

namespace attnpack {

// A partition of each head's points.
struct Clusters {
  View centres;     // float32 [batch, heads, capacity, channels]
  int64_t* counts;  // [batch, heads]: the centres in use
  View labels;      // int64 [batch, heads, 1, points], by the point's rank in its selection
};

class ClusterPrimitives {
 public:
  virtual ~ClusterPrimitives() = default;

  // Starts `count` centres at evenly spaced points, in each entry that has any.
  virtual void seedCentres(const Points& points, int64_t count, const Clusters& clusters) = 0;

  // Labels each point with the first centre that minimises (x − c)ᵀ M (x − c). M is the identity if absent.
  virtual void assignNearest(const Points& points, const View& metric, const Clusters& clusters) = 0;

  // Writes the mean of each cluster's points, leaving the row of an empty cluster as it is, and, if `logSizes` is
  // present, the logarithm of its size.
  virtual void segmentMeans(const Points& points, const Clusters& clusters, const View& means,
                            const View& logSizes) = 0;

  // Splits off outliers and merges close clusters, so that each point is within δ = reach / norms[entry, head] of its
  // centre. Needs capacity for one more centre a point.
  virtual void boundClusters(const Points& points, float reach, const View& norms, const Clusters& clusters) = 0;
};

}  // namespace attnpack
