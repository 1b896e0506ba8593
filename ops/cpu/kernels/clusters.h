#pragma once

#include "ops/cpu/kernels/on_host.h"
#include "ops/native/primitives/clusters.h"

namespace attnpack::cpu::ISA {

class CpuClusters : public virtual ClusterPrimitives, protected virtual OnHost {
 public:
  void seedCentres(const Points& points, int64_t count, const Clusters& clusters) override;
  void assignNearest(const Points& points, const View& metric, const Clusters& clusters) override;
  void segmentMeans(const Points& points, const Clusters& clusters, const View& means, const View& logSizes) override;
  void boundClusters(const Points& points, float reach, const View& norms, const Clusters& clusters) override;
};

}  // namespace attnpack::cpu::ISA
