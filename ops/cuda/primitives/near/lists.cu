// Lets the probes choose keys or groups, and adds the near keys.
//
// A block of threads scores 64 probes against 64 candidates at a time. No logit is kept: one pass finds the denominator
// of each probe's softmax, and a second computes the logits again and keeps a bit of each.
#include "ops/cuda/primitives/block_logits.h"
#include "ops/cuda/primitives/near/lists.h"
#include "ops/cuda/softmax_shift.h"

namespace attnpack::cuda::near_field {
namespace {

// The first pass splits the candidates into spans. In the second, each thread of a row reads the result of one.
constexpr int kMostSpans = kSide;
constexpr int kWordsATile = kTile / kWordBits;

// Σ exp(logit) over some candidates, as sum · exp(top).
struct Mass {
  float top = -kInfinity;
  float sum = 0;

  __device__ void add(float logit) {
    const float shift = softmaxShift(max(top, logit));
    sum = sum * expf(top - shift) + expf(logit - shift);
    top = max(top, logit);
  }

  // The total of the threads that share a row of a tile. The whole warp calls it.
  __device__ Mass overRow() const {
    const float highest = warpReduce<kSide>(top, Max{});
    return {highest, warpReduce<kSide>(sum * expf(top - softmaxShift(highest)), Sum{})};
  }
};

// The logits of the probes for their candidates, which are the groups if there are any, and else live keys.
struct Scores {
  Attention tempered;
  NearField near;
  View probes;

  __device__ Lines blocksIn(const Plane& plane, int64_t tile) const {
    return Lines::ofTile(tile, near.queries.blocksOf(plane.entry));
  }

  // A later block never has fewer.
  __device__ int64_t candidatesOf(const Plane& plane, int64_t block) const {
    if (!near.labels.present()) return near.nearKeys(plane.entry, block).candidates;
    const Landmarks& groups = tempered.landmarks;
    return groups.counts[plane.entry * groups.keys.heads + sharedHead(groups.keys, plane.head, plane.heads)];
  }

  __device__ Lines candidatesIn(const Plane& plane, const Lines& blocks, int64_t tile) const {
    return Lines::ofTile(tile, blocks.count > 0 ? candidatesOf(plane, blocks.first + blocks.count - 1) : 0);
  }

  __device__ float logSize(const Plane& plane, int64_t candidate) const {
    return near.labels.present() ? plane.at(tempered.landmarks.logWeights)[candidate] : 0;
  }

  __device__ Tile logits(const Plane& plane, const Lines& blocks, const Lines& candidates) const {
    const Rows keys = near.labels.present() ? plane.rows(tempered.landmarks.keys) : plane.rows(tempered.k, near.keys);
    return logitTile(tempered, byRows(plane.rows(probes), blocks), byRows(keys, candidates));
  }
};

struct Weigh {
  Scores scores;
  PerBlock<Mass> masses;  // By span

  __device__ void operator()(Plane plane, int64_t down, int64_t span) const {
    const Lines blocks = scores.blocksIn(plane, down);
    Mass own[kOwn];
    for (int64_t across = span;; across += masses.length) {
      const Lines candidates = scores.candidatesIn(plane, blocks, across);
      if (candidates.count == 0) break;
      const Tile tile = scores.logits(plane, blocks, candidates);
      tile.forEachRow([&](int i, int64_t block) {
        const int64_t end = scores.candidatesOf(plane, block);
        tile.forEachIn(i, [&](int j, int64_t candidate) {
          if (candidate < end) own[i].add(tile.own[i][j] + scores.logSize(plane, candidate));
        });
      });
    }
    Tile{blocks, {}}.forEachRow([&](int i, int64_t block) {
      const Mass total = own[i].overRow();
      if (threadColumn() == 0 && block < blocks.first + blocks.count) masses.of(plane, block)[span] = total;
    });
  }
};

struct Choose {
  Scores scores;
  PerBlock<Mass> masses;
  Bits chosen;

  __device__ void operator()(Plane plane, int64_t down, int64_t across) const {
    const Lines blocks = scores.blocksIn(plane, down);
    const Lines candidates = scores.candidatesIn(plane, blocks, across);
    if (candidates.count == 0) return;
    const Tile tile = scores.logits(plane, blocks, candidates);
    const float leastWeight = scores.near.threshold / float(scores.near.keys.counts[plane.entry]);

    tile.forEachRow([&](int i, int64_t block) {
      const bool isLive = block < blocks.first + blocks.count;
      const bool hasSpan = isLive && threadColumn() < masses.length;
      const Mass whole = (hasSpan ? masses.of(plane, block)[threadColumn()] : Mass{}).overRow();
      const float limit = whole.top + logf(whole.sum * leastWeight);
#pragma unroll
      for (int w = 0; w < kWordsATile; ++w) {
        const uint32_t low = votesOfRow(tile.own[i][2 * w] > limit);
        const uint32_t high = votesOfRow(tile.own[i][2 * w + 1] > limit);
        if (!isLive || threadColumn() > 0) continue;
        const int64_t word = across * kWordsATile + w;
        chosen.of(plane, block)[word] = (low | high << kSide) & bitsBelow(scores.candidatesOf(plane, block), word);
      }
    });
  }

  // A bit from each of the 16 threads of this row, which are half a warp.
  __device__ static uint32_t votesOfRow(bool vote) {
    return __ballot_sync(kAllLanes, vote) >> laneIndex() / kSide * kSide & 0xffff;
  }
};

// A thread completes one word of a list. Its neighbours have other blocks, so they read the same labels.
struct Complete {
  NearField near;
  Lists lists;

  __device__ void operator()(Plane plane, int64_t word, int64_t block) const {
    if (block >= near.queries.blocksOf(plane.entry)) return;
    const NearKeys keys = near.nearKeys(plane.entry, block);
    const int64_t end = near.causal ? keys.endPlace : near.keys.counts[plane.entry];
    const auto below = [&](int64_t rank) { return bitsBelow(rank, word); };

    uint32_t& listed = lists.keys.of(plane, block)[word];
    uint32_t bits = near.labels.present() ? inOpenGroups(plane, block, word, end) : listed;
    bits |= below(keys.sinkEnd) | (below(keys.windowEnd) & ~below(keys.windowFirst)) | ~below(keys.denseFirst);
    listed = bits & below(end);
  }

  __device__ uint32_t inOpenGroups(const Plane& plane, int64_t block, int64_t word, int64_t end) const {
    if (near.threshold == 0) return 0;
    const int64_t* labels = plane.at<int64_t>(near.labels);
    const uint32_t* open = lists.openGroups.of(plane, block);
    const int64_t first = word * kWordBits;
    uint32_t bits = 0;
    for (int i = 0; i < kWordBits && first + i < end; ++i) bits |= uint32_t{hasBit(open, labels[first + i])} << i;
    return bits;
  }
};

void choose(Gpu& gpu, const Attention& a, const NearField& near, const View& probes, const Bits& chosen) {
  Scores scores{a, near, probes};
  scores.tempered.logits.scale *= near.temper;
  const int64_t down = ceilDiv(probes.rows, kTile);
  const int64_t across = chosen.length / kWordsATile;
  const int64_t spans = std::min<int64_t>(across, kMostSpans);
  const auto masses = PerBlock<Mass>::zeroed(gpu, {probes, probes.rows, spans});
  forEachCell<kByBlock>(gpu, {probes, down, spans}, Weigh{scores, masses});
  forEachCell<kByBlock>(gpu, {probes, down, across}, Choose{scores, masses, chosen});
}

}  // namespace

View meanQueries(Gpu& gpu, const Attention& a, const NearField& near, int64_t lag) {
  const View q = a.q;
  const Blocks blocks = near.queries;
  const View means = zerosFor(gpu, {a.output, mostBlocks(a, near), q.columns});
  forEachCell(gpu, means, [=] __device__(Plane plane, int64_t block, int64_t c) {
    if (block >= blocks.blocksOf(plane.entry)) return;
    const int64_t start = block * blocks.size - lag;
    const int64_t first = max(start, int64_t{0});
    const int64_t end = min(start + blocks.size, blocks.counts[plane.entry]);

    // Summing differences from the first query gives equal queries exactly their own mean.
    const Rows queries = plane.rows(q, blocks);
    const float anchor = queries(first, c);
    float sum = 0;
    for (int64_t rank = first; rank < end; ++rank) sum += queries(rank, c) - anchor;
    *plane.at(means, block, c) = anchor + sum / float(end - first);
  });
  return means;
}

Lists listKeys(Gpu& gpu, const Attention& a, const NearField& near, const View& probes) {
  const int64_t blocks = mostBlocks(a, near);
  const auto bitsFor = [&](int64_t count) {
    return Bits::zeroed(gpu, {a.output, blocks, ceilDiv(count, kTile) * kWordsATile});
  };
  const bool hasGroups = near.labels.present();
  const Lists lists{bitsFor(a.k.rows), hasGroups ? bitsFor(a.landmarks.keys.rows) : Bits{}};
  if (near.threshold > 0) choose(gpu, a, near, probes, hasGroups ? lists.openGroups : lists.keys);
  forEachCell(gpu, {a.output, lists.keys.length, blocks}, Complete{near, lists});
  return lists;
}

}  // namespace attnpack::cuda::near_field
