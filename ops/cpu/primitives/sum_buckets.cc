// One hash at a time, and a few value channels at a time, so that a table stays in the cache. Channels never meet, so
// they are also what threads divide.
#include <algorithm>

#include "ops/cpu/primitives/tiles.h"
#include "ops/cpu/primitives/weights.h"

namespace attnpack::cpu::ISA {
namespace {

constexpr int64_t kBucketSlice = kCacheLine / sizeof(float);

// The bucket of each token, as [batch, heads, hashes, tokens], so that a hash's lie together. A token without one gets
// `none`.
class TokenBuckets {
 public:
  template <typename IsLive>
  TokenBuckets(Host& host, const View& codes, int64_t batch, const HashTables& tables, int32_t none,
               const IsLive& isLive)
      : heads_(codes.heads),
        hashes_(codes.columns),
        tokens_(codes.rows),
        buckets_(host.array<int32_t>(batch * heads_ * hashes_ * tokens_)) {
    const int64_t tiles = ceilDiv(tokens_, kTile);
    host.forEach(batch * heads_ * tiles, kReadCost * kTile * hashes_, [&](int64_t index, Workspace& space) {
      const int64_t plane = index / tiles, entry = plane / heads_, first = index % tiles * kTile;
      const int64_t count = std::min(kTile, tokens_ - first);
      float* lines = space.take(padded(hashes_) * kTile);
      readColumns(Rows::of(codes, entry, plane % heads_, first, count), lines);
      bool live[kTile];
      for (int64_t i = 0; i < count; ++i) live[i] = isLive(entry, first + i);
      for (int64_t hash = 0; hash < hashes_; ++hash) {
        int32_t* to = buckets_ + (plane * hashes_ + hash) * tokens_ + first;
        for (int64_t i = 0; i < count; ++i) {
          const int32_t bucket = tables.bucketOf(lines[hash * kTile + i]);
          to[i] = live[i] && bucket >= 0 ? bucket : none;
        }
      }
    });
  }

  const int32_t* of(int64_t entry, int64_t head, int64_t hash) const {
    return buckets_ + ((entry * heads_ + head) * hashes_ + hash) * tokens_;
  }

 private:
  const int64_t heads_, hashes_, tokens_;
  int32_t* const buckets_;
};

inline void addSlice(float* to, const float* from) {
  for (int64_t c = 0; c < kBucketSlice; c += kLanes) store(to + c, load(to + c) + load(from + c));
}

}  // namespace

void CpuWeights::sumBuckets(const Attention& a, const HashTables& tables) {
  Host host = newHost();
  const int64_t batch = a.output.batch, hashes = a.q.columns, queries = a.q.rows, keys = a.k.rows;
  const int64_t buckets = tables.buckets, group = a.q.heads / tables.heads, slices = ceilDiv(a.v.columns, kBucketSlice);
  // Two spare rows of the table spare the loops a branch: one stays zero, and the other is never read.
  const TokenBuckets ofQueries(host, a.q, batch, tables, buckets, [](int64_t, int64_t) { return true; });
  const TokenBuckets ofKeys(host, a.k, batch, tables, buckets + 1,
                            [&](int64_t entry, int64_t key) { return isLiveKey(a, entry, key); });

  const double cost = kReadCost * kBucketSlice * hashes * (buckets + keys + group * queries);
  host.forEach(batch * tables.heads * slices, cost, [&](int64_t index, Workspace& space) {
    const int64_t plane = index / slices, entry = plane / tables.heads, head = plane % tables.heads;
    const int64_t channel = index % slices * kBucketSlice, width = std::min(kBucketSlice, a.v.columns - channel);
    const auto sliceOf = [&](const View& view, int64_t ownHead, int64_t first, int64_t count) {
      return Rows{view.at(entry, ownHead, first, channel), view.type, view.rowStride, count, width};
    };
    const auto zeros = [&](int64_t rows) {
      float* memory = space.take(rows * kBucketSlice);
      std::fill_n(memory, rows * kBucketSlice, 0.f);
      return memory;
    };
    float *table = zeros(buckets + 2), *values = zeros(keys), *sums = zeros(group * queries);
    readRows(sliceOf(a.v, head * a.v.heads / tables.heads, 0, keys), values, kBucketSlice);

    for (int64_t hash = 0; hash < hashes; ++hash) {
      if (tables.past.present()) {
        readRows(sliceOf(tables.past, head, hash * buckets, buckets), table, kBucketSlice);
      } else {
        std::fill_n(table, buckets * kBucketSlice, 0.f);
      }
      const int32_t* keyBuckets = ofKeys.of(entry, head * a.k.heads / tables.heads, hash);
      const int32_t* queryBuckets = ofQueries.of(entry, head * group, hash);
      int64_t key = 0;
      const auto insertUpTo = [&](int64_t limit) {
        for (; key < limit; ++key) addSlice(table + keyBuckets[key] * kBucketSlice, values + key * kBucketSlice);
      };
      for (int64_t query = 0; query < queries; ++query) {
        insertUpTo(keyLimit(a, query));
        for (int64_t sibling = 0; sibling < group; ++sibling) {
          const int32_t bucket = queryBuckets[sibling * hashes * queries + query];
          addSlice(sums + (sibling * queries + query) * kBucketSlice, table + bucket * kBucketSlice);
        }
      }
      insertUpTo(keys);
      if (tables.next.present()) writeRows(table, kBucketSlice, sliceOf(tables.next, head, hash * buckets, buckets));
    }
    for (int64_t sibling = 0; sibling < group; ++sibling) {
      writeRows(sums + sibling * queries * kBucketSlice, kBucketSlice,
                sliceOf(a.output, head * group + sibling, 0, queries));
    }
  });
}

}  // namespace attnpack::cpu::ISA
