// Clustering, of all tokens at once or a block at a time as they arrive.
#pragma once

#include "ops/native/primitives/tokens.h"

namespace attnpack {

// A partition of each head's points.
struct Clusters {
  View centres;     // float32 [batch, heads, capacity, channels]
  int64_t* counts;  // [batch, heads]: the centres in use
  View labels;      // int64 [batch, heads, 1, points], by the point's rank in its selection
};

// Lays the live tokens out in slots, to be walked in steps. Slots begin with the block before that of the first live
// token, so what earlier calls left over lies in the first two blocks. In step s, the queries of block s + 1 see blocks
// s and s + 1, and if that completes their block, block s retires. Indices are int64, and −1 stands for none.
struct BlockWalk {
  int64_t block;
  View pastLength, length;  // int64 [batch, 1, 1, 1]: live tokens before and after this call; absent without state
  View slots;               // [batch, 1, 1, tokens]: the slot of each token
  View occupied;            // bool [batch, 1, 1, (steps + 1) · block]
  View queries;             // [batch, 1, steps, min(block, tokens)]: the tokens that ask in each step
  View offsets;             // [batch, 1, steps, 1]: the slot of the first of them, counted from block s
  int64_t* retiring;        // [steps, batch]: how many tokens retire, from the start of block s
  View idle;                // [batch, 1, 1, tokens]: the tokens that ask in no step, unless the entry is exact
  View kept;                // [batch, 1, 1, 2 · block]: the slots that the next call begins with; absent without state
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

  // Those two in turn, which a backend may do in one pass over the points. `means` may be the centres.
  virtual void assignAndAverage(const Points& points, const View& metric, const Clusters& clusters, const View& means) {
    assignNearest(points, metric, clusters);
    segmentMeans(points, clusters, means, {});
  }

  // Adds points to clusters that already have `sizes` [batch, heads, 1, capacity] points with these `means`.
  virtual void updateMeans(const Points& points, const Clusters& clusters, const View& sizes, const View& means) = 0;

  // Adds the points to those `sizes`, and writes the logarithms of the results.
  virtual void updateSizes(const Points& points, const Clusters& clusters, const View& sizes, const View& logSizes) = 0;

  // Splits off outliers and merges close clusters, so that each point is within δ = reach / norms[entry, head] of its
  // centre. Needs capacity for one more centre a point.
  virtual void boundClusters(const Points& points, float reach, const View& norms, const Clusters& clusters) = 0;

  // to[i] = first + i · step.
  virtual void fillRange(int64_t* to, int64_t count, int64_t first, int64_t step) = 0;

  // Fills in the walk. Without state, the padding after an entry's last live token asks too, as if it were live.
  virtual void planWalk(const Padding& padding, const BlockWalk& walk) = 0;

  // bias[b, h, i, j] = table[b, h, order[b, 0, 0, i], offset[b] + i − j], or 0 outside the table, which broadcasts.
  virtual void spreadByDistance(const View& table, const View& order, const View& offset, const View& bias) = 0;
};

}  // namespace attnpack
