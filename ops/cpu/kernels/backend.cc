#include <memory>

#include "ops/cpu/kernels/attention.h"
#include "ops/cpu/kernels/points.h"

namespace attnpack::cpu::ISA {
namespace {

class CpuBackend final : public Backend {
 public:
  explicit CpuBackend(const ort::KernelContext* context) : context_(context), scratch_(context) {}

  void attend(const Attention& a) override {
    if (a.output.empty()) return;
    const bool onlyKeys = !a.seesKeys && !a.landmarks.counts;
    onlyKeys&& a.q.rows <= kFewQueries ? attendFewQueries(host(), a) : attendTiled(host(), a);
  }
  void findPadding(const LogitRules& logits, int64_t batch, int64_t exactUpTo, const Padding& padding) override {
    ISA::findPadding(host(), logits, batch, exactUpTo, padding);
  }
  void seedCentres(const Points& points, int64_t count, const Clusters& clusters) override {
    ISA::seedCentres(host(), points, count, clusters);
  }
  void assignNearest(const Points& points, const View& metric, const Clusters& clusters) override {
    ISA::assignNearest(host(), points, metric, clusters);
  }
  void segmentMeans(const Points& points, const Clusters& clusters, const View& means, const View& logSizes) override {
    ISA::segmentMeans(host(), points, clusters, means, logSizes);
  }
  void gramMatrix(const Points& points, int64_t samples, const View& gram) override {
    ISA::gramMatrix(host(), points, samples, gram);
  }
  void largestNorms(const Points& points, const View& norms) override { ISA::largestNorms(host(), points, norms); }
  void boundClusters(const Points& points, float reach, const View& norms, const Clusters& clusters) override {
    ISA::boundClusters(host(), points, reach, norms, clusters);
  }

 private:
  void* allocate(int64_t bytes) override { return scratch_.allocate(static_cast<size_t>(bytes)); }

  // Each primitive gets its own, so that its temporary memory goes when it returns.
  Host host() const { return Host(context_); }

  const ort::KernelContext* context_;
  Host scratch_;
};

}  // namespace

std::unique_ptr<Backend> makeBackend(ort::KernelContext* context) { return std::make_unique<CpuBackend>(context); }

}  // namespace attnpack::cpu::ISA
