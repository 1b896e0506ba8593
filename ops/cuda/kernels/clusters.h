#pragma once

#include "ops/cuda/gpu.h"
#include "ops/native/primitives/clusters.h"

namespace attnpack::cuda {

class CudaClusters : public virtual ClusterPrimitives, protected virtual OnGpu {
 public:
  void seedCentres(const Points&, int64_t, const Clusters&) override { unwritten("seedCentres"); }
  void assignNearest(const Points&, const View&, const Clusters&) override { unwritten("assignNearest"); }
  void segmentMeans(const Points&, const Clusters&, const View&, const View&) override { unwritten("segmentMeans"); }
  void updateMeans(const Points&, const Clusters&, const View&, const View&) override { unwritten("updateMeans"); }
  void updateSizes(const Points&, const Clusters&, const View&, const View&) override { unwritten("updateSizes"); }
  void boundClusters(const Points&, float, const View&, const Clusters&) override { unwritten("boundClusters"); }
  void fillRange(int64_t*, int64_t, int64_t, int64_t) override { unwritten("fillRange"); }
  void planWalk(const Padding&, const BlockWalk&) override { unwritten("planWalk"); }
  void spreadByDistance(const View&, const View&, const View&, const View&) override { unwritten("spreadByDistance"); }
};

}  // namespace attnpack::cuda
