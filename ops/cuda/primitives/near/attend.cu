// Finds each block's list and landmarks, and runs the attention kernel over them.
#include "ops/cuda/primitives/attention/float_products.h"
#include "ops/cuda/primitives/attention/half_products.h"
#include "ops/cuda/primitives/attention/kernel.h"
#include "ops/cuda/primitives/near/near_walk.h"
#include "ops/cuda/primitives/near_field.h"

namespace attnpack::cuda {
namespace near_field {
namespace {

// A tile holds one block of queries, so in float32 it has the usual size of one. Tensor cores need 16 rows a warp.
constexpr int kFloatRows = kNearBlock;

BlockLandmarks landmarksFor(Gpu& gpu, const Attention& a, const NearField& near, const View& probes,
                            const Lists& lists) {
  if (near.labels.present()) return remaindersOfGroups(gpu, a, near);
  if (near.dropsRest) return {};
  // Under causality a probe sets weights, so it must end with its block's first query.
  return summariseRest(gpu, a, near, near.causal ? meanQueries(gpu, a, near, near.queries.size - 1) : probes,
                       lists.keys);
}

void attendToLists(Gpu& gpu, const Attention& a, const NearField& near, const Lists& lists,
                   const BlockLandmarks& landmarks) {
  using namespace attention;
  const bool usesTensorCores = suitsTensorCores(a);
  NearPlan plan{{}, near, lists, landmarks.ofBlocks};
  plan.a = a;
  plan.a.lists.queries = near.queries;
  plan.a.landmarks.keys = landmarks.keys;
  plan.a.landmarks.values = landmarks.values;
  plan.tiling = tilingByBlocks(a, near.queries, usesTensorCores ? kMostRows : kFloatRows);
  if (usesTensorCores && landmarks.keys.present()) {
    plan.landmarkKeys = splitIntoHalves(gpu, landmarks.keys);
    plan.landmarkValues = splitIntoHalves(gpu, landmarks.values);
  }

  const bool isNarrow = a.output.columns <= 64;
  if (usesTensorCores && isNarrow) return launchAttention<HalfProducts<64>, NearWalk>(gpu, plan);
  if (usesTensorCores) return launchAttention<HalfProducts<128>, NearWalk>(gpu, plan);
  if (isNarrow) return launchAttention<FloatProducts<kFloatRows, 64>, NearWalk>(gpu, plan);
  launchAttention<FloatProducts<kFloatRows, 128>, NearWalk>(gpu, plan);
}

void run(Gpu& gpu, const Attention& a, const NearField& near) {
  const bool needsProbes = near.threshold > 0 || !near.labels.present();
  const View probes = needsProbes ? meanQueries(gpu, a, near, 0) : View{};
  const Lists lists = listKeys(gpu, a, near, probes);
  attendToLists(gpu, a, near, lists, landmarksFor(gpu, a, near, probes, lists));
}

}  // namespace
}  // namespace near_field

void CudaNearField::attendNear(const Attention& a, const NearField& near) {
  if (a.output.empty()) return;
  // Only the device knows which entries are exact, so both kernels run, and each passes over the other's entries.
  Attention exact = a;
  exact.landmarks = {};
  attend(exact);

  Gpu gpu = newGpu();
  near_field::run(gpu, a, near);
}

}  // namespace attnpack::cuda
