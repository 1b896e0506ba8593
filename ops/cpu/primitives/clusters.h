#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/native/primitives/clusters.h"

namespace attnpack::cpu::ISA {

class CpuClusters : public virtual ClusterPrimitives, protected virtual OnHost {
 public:
  void seedCentres(const Points& points, int64_t count, const Clusters& clusters) override;
  void assignNearest(const Points& points, const View& metric, const Clusters& clusters) override;
  void segmentMeans(const Points& points, const Clusters& clusters, const View& means, const View& logSizes) override;
  void assignAndAverage(const Points& points, const View& metric, const Clusters& clusters, const View& means) override;
  void updateMeans(const Points& points, const Clusters& clusters, const View& sizes, const View& means) override;
  void updateSizes(const Points& points, const Clusters& clusters, const View& sizes, const View& logSizes) override;
  void boundClusters(const Points& points, float reach, const View& norms, const Clusters& clusters) override;
  void fillRange(int64_t* to, int64_t count, int64_t first, int64_t step) override;
  void planWalk(const Padding& padding, const BlockWalk& walk) override;
  void spreadByDistance(const View& table, const View& order, const View& offset, const View& bias) override;
};

}  // namespace attnpack::cpu::ISA
