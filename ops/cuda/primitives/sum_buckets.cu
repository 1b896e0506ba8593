// Sums of values through hash tables, without atomics. Inserting a key and answering a query are *events*, in a fixed
// order. A warp keeps a few buckets in shared memory, and plays the events that fall into them. Within one hash a query
// falls into one bucket, so the hashes take turns, and no two warps ever add to the same sum.
#include "ops/cuda/elements.h"
#include "ops/cuda/for_each.h"
#include "ops/cuda/primitives/planes.h"
#include "ops/cuda/primitives/weights.h"
#include "ops/cuda/reductions.h"

namespace attnpack::cuda {
namespace {

constexpr int64_t kMostOwned = 32, kMostOwners = 256, kEventsAnOwner = 128;

// The `lead` keys that all queries see come first. Then each query brings its key, if causal, and its group of heads.
struct Events {
  int64_t lead, lag, causal, group, count;
  int32_t* buckets = nullptr;  // [batch, heads, hashes, count]

  // A negative sibling marks a key, and a negative row nothing at all.
  struct Event {
    int64_t row, sibling;
  };

  __device__ Event at(int64_t index) const {
    if (index < lead) return {index, -1};
    const int64_t query = (index - lead) / (group + causal), sibling = (index - lead) % (group + causal) - causal;
    return {sibling < 0 ? query + lag : query, sibling};
  }
};

__device__ int32_t bucketOfEvent(const Attention& a, const HashTables& tables, const Events& events, int64_t index) {
  const int64_t line = index / events.count, hash = line % a.q.columns, plane = line / a.q.columns;
  const int64_t entry = plane / tables.heads, head = plane % tables.heads;
  const Events::Event event = events.at(index % events.count);
  if (event.sibling >= 0)
    return tables.bucketOf(rowOf(a.q, entry, head * events.group + event.sibling, event.row)[hash]);
  if (event.row < 0 || !isLiveKey(a, entry, event.row)) return -1;
  return tables.bucketOf(rowOf(a.k, entry, sharedHead(a.k, head, tables.heads), event.row)[hash]);
}

// A block is one warp, whose lanes each have a channel of the `owned` buckets to themselves.
__global__ void __launch_bounds__(kWarp)
    playEventsKernel(Attention a, HashTables tables, Events events, int64_t hash, int64_t owned, View sums) {
  __shared__ float table[kMostOwned][kWarp];
  const int lane = laneIndex();
  const int64_t slices = ceilDiv(a.v.columns, kWarp), owners = tables.buckets / owned;
  const int64_t channel = blockIdx.x % slices * kWarp + lane, first = blockIdx.x / slices % owners * owned;
  const int64_t plane = blockIdx.x / slices / owners, entry = plane / tables.heads, head = plane % tables.heads;
  const int64_t valueHead = sharedHead(a.v, head, tables.heads), firstRow = hash * tables.buckets + first;
  const bool works = channel < a.v.columns, carries = works && tables.past.present();
  for (int n = 0; n < owned; ++n)
    table[n][lane] = carries ? *tables.past.at<float>(entry, head, firstRow + n, channel) : 0;

  const int32_t* buckets = events.buckets + (plane * a.q.columns + hash) * events.count;
  for (int64_t start = 0; start < events.count; start += kWarp) {
    const int own = start + lane < events.count ? buckets[start + lane] - int(first) : -1;
    for (unsigned hits = __ballot_sync(kAllLanes, own >= 0 && own < owned); works && hits; hits &= hits - 1) {
      const int64_t index = start + __ffs(hits) - 1;
      const Events::Event event = events.at(index);
      float& cell = table[buckets[index] - first][lane];
      if (event.sibling < 0) {
        cell += rowOf(a.v, entry, valueHead, event.row)[channel];
      } else {
        *sums.at<float>(entry, head * events.group + event.sibling, event.row, channel) += cell;
      }
    }
  }
  for (int n = 0; carries && n < owned; ++n)
    *tables.next.at<float>(entry, head, firstRow + n, channel) = table[n][lane];
}

}  // namespace

void CudaWeights::sumBuckets(const Attention& a, const HashTables& tables) {
  Gpu gpu = newGpu();
  const View o = a.output;
  const int64_t planes = o.batch * tables.heads, hashes = a.q.columns, group = o.heads / tables.heads;
  const int64_t causal = a.window.right == 0, lag = a.k.rows - o.rows,
                lead = causal ? std::max<int64_t>(lag, 0) : a.k.rows;
  Events events{lead, lag, causal, group, lead + o.rows * (group + causal)};
  const int64_t listed = planes * hashes * events.count;
  events.buckets = gpu.unzeroed<int32_t>(listed);
  forEach(gpu, listed, [=] __device__(int64_t i) { events.buckets[i] = bucketOfEvent(a, tables, events, i); });

  // Every owner reads all the events, so few events get few owners. The result is the same for any number.
  int64_t wanted = 1;
  while (wanted < kMostOwners && wanted * kEventsAnOwner < events.count) wanted *= 2;
  const int64_t owned = std::clamp<int64_t>(tables.buckets / wanted, 1, kMostOwned);
  const int64_t blocks = planes * (tables.buckets / owned) * ceilDiv(o.columns, kWarp);
  const View sums = zerosFor(gpu, o);
  for (int64_t hash = 0; hash < hashes; ++hash)
    gpu.launch(playEventsKernel, blocks, kWarp, 0, a, tables, events, hash, owned, sums);

  forEachCell(gpu, o, [=] __device__(Plane plane, int64_t row, int64_t column) {
    plane.row(o, row).set(column, *plane.at(sums, row, column));
  });
}

}  // namespace attnpack::cuda
