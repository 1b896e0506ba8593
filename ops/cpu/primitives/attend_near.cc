// Walks blocks of queries over their lists of single keys, and the landmarks of the rest.
//
// A task takes up to 32 blocks of one head. Their probes walk the keys first, and leave a word for each key, with a bit
// for each block that lists it. So nothing of the size of blocks × keys outlives a task.
#include <optional>

#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/near_field.h"
#include "ops/cpu/primitives/near_groups.h"
#include "ops/cpu/primitives/near_keys.h"
#include "ops/cpu/primitives/near_probes.h"

namespace attnpack::cpu::ISA {
namespace {

// Lists the keys from `first` to `end` whose word has this bit. `rows` needs room for a vector more.
ListedKeys keysWithBit(const uint32_t* words, int64_t first, int64_t end, int64_t bit, int32_t* rows) {
  int64_t count = 0;
  int64_t key = first;
#ifdef __AVX512F__
  const Ints lanes = __builtin_convertvector(laneNumbers(), Ints);
  for (; key + kLanes <= end; key += kLanes) {
    const __mmask16 found = _mm512_test_epi32_mask(loadAs<__m512i>(words + key), _mm512_set1_epi32(int(1u << bit)));
    _mm512_storeu_si512(rows + count, _mm512_maskz_compress_epi32(found, __m512i(lanes + int32_t(key))));
    count += __builtin_popcount(found);
  }
#endif
  for (; key < end; ++key) {
    rows[count] = int32_t(key);
    count += words[key] >> bit & 1;
  }
  return {rows, count};
}

class NearTask {
 public:
  NearTask(const BlockBatch& batch, Workspace& space)
      : batch_(batch),
        near_(batch.near),
        output_(batch.a.output, near_.queries, batch.entry, batch.head, batch.a.q.heads),
        listers_(space.take<uint32_t>(batch.liveKeys())),
        rows_(space.take<int32_t>(batch.liveKeys() + kLanes)),
        rowBuffer_(space.take(kListQueries * padded(std::max(batch.a.q.columns, batch.a.v.columns)))) {
    std::fill_n(listers_, batch.liveKeys(), 0);
    if (near_.labels.present()) {
      chooseGroups(space);
    } else {
      chooseKeys(space);
    }
  }

  void attend(const Workspace& space) {
    for (int64_t lane = 0; lane < batch_.blocks.count; ++lane) {
      const Run block = batch_.queries.block(batch_.blocks.first + lane);
      for (int64_t done = 0; done < block.count; done += kListQueries) {
        attendPiece(lane, {block.first + done, std::min(kListQueries, block.count - done)}, done, space);
      }
    }
  }

 private:
  void chooseGroups(Workspace& space) {
    const NearGroups& groups = groups_.emplace(batch_, space);
    choosers_ = space.take<uint32_t>(groups.count());
    std::fill_n(choosers_, groups.count(), 0);
    if (near_.threshold > 0) {
      const Probes probes(batch_, space);
      probes.choose(groups.table(), groups.count(), groups.logSizes(), choosers_, space);
      for (int64_t key = 0; key < batch_.liveKeys(); ++key) listers_[key] = choosers_[groups.groupOf(key)];
    }
    listNearKeys();
  }

  void chooseKeys(Workspace& space) {
    const Probes probes(batch_, space);
    probes.choose(batch_.table, batch_.nearKeys(batch_.blocks.count - 1).candidates, nullptr, listers_, space);
    listNearKeys();
    if (!near_.dropsRest) rest_ = probes.summariseRest(listers_, space);
  }

  void listNearKeys() {
    for (int64_t lane = 0; lane < batch_.blocks.count; ++lane) {
      const auto list = [words = listers_, bit = 1u << lane](int64_t first, int64_t end) {
        for (int64_t key = first; key < end; ++key) words[key] |= bit;
      };
      const NearKeys near = batch_.nearKeys(lane);
      list(0, near.sinkEnd);
      list(near.windowFirst, near.windowEnd);
      list(near.denseFirst, batch_.liveKeys());
    }
  }

  // Up to kListQueries queries of a block, of which `done` come before them.
  void attendPiece(int64_t lane, const Run& piece, int64_t done, const Workspace& space) {
    const Attention& a = batch_.a;
    const Rounding rounding = piece.count > kListQueries / 2 ? Rounding::kWhereQuiet : Rounding::kNever;
    ListSoftmax softmax(a, batch_.queries.rows(piece, rowBuffer_), batch_.table, rounding, space);
    for (int64_t i = 0; i < piece.count; ++i) prefetch(output_.row(piece.first + i), 0);

    if (near_.causal) {
      absorbEarlierKeys(softmax, lane, {batch_.nearKeys(lane).firstPlace + done, piece.count});
    } else {
      const ListedKeys listed = keysWithBit(listers_, 0, batch_.liveKeys(), lane, rows_);
      softmax.absorb(batch_.table, listed);
      if (groups_) softmax.absorb(groups_->table(), groups_->remainder(listed, choosers_, lane));
    }
    if (rest_ && rest_->logWeights[lane] != -kInfinity) {
      const auto row = int32_t(lane);
      softmax.absorbUnrounded(rest_->table, {&row, 1, rest_->logWeights + lane});
    }

    const Rows result = Rows::of(rowBuffer_, piece.count, a.v.columns);
    softmax.finish(result);
    for (int64_t i = 0; i < piece.count; ++i)
      writeRows(rowBuffer_ + i * result.stride, 0, output_.row(piece.first + i));
  }

  // Language models park much of their weight on the sinks, where an error would scale the whole output. So those stay
  // in float32, like the keys at the queries' own `places`.
  void absorbEarlierKeys(ListSoftmax& softmax, int64_t lane, const Run& places) {
    const int64_t sinks = std::min({near_.sink, places.first, kTile - kListQueries});
    for (int64_t key = places.first; key < places.first + places.count; ++key) {
      prefetch(batch_.table.key(key), 0);
      prefetch(batch_.table.value(key), 0);
    }
    softmax.absorb(batch_.table, keysWithBit(listers_, sinks, places.first, lane, rows_));

    int32_t rows[kTile];
    uint32_t hidden[kTile] = {};
    consecutive(0, sinks, sinks, rows);
    for (int64_t i = 0; i < places.count; ++i) {
      rows[sinks + i] = int32_t(places.first + i);
      hidden[sinks + i] = (1u << i) - 1;
    }
    softmax.absorbUnrounded(batch_.table, {rows, sinks + places.count, nullptr, hidden});
  }

  const BlockBatch& batch_;
  const NearField& near_;
  const BlockRows output_;
  uint32_t* const listers_;  // By key
  int32_t* const rows_;
  float* const rowBuffer_;
  std::optional<NearGroups> groups_;
  uint32_t* choosers_ = nullptr;  // By group
  std::optional<RestLandmarks> rest_;
};

void clearPaddedQueries(const BlockBatch& batch, Workspace space) {
  const Attention& a = batch.a;
  const BlockRows output(a.output, batch.near.queries, batch.entry, batch.head, a.q.heads);
  float* const zeros = space.take(padded(a.v.columns));
  std::fill_n(zeros, padded(a.v.columns), 0.f);
  for (int64_t rank = batch.near.queries.counts[batch.entry]; rank < a.q.rows; ++rank) {
    writeRows(zeros, 0, output.row(rank));
  }
}

}  // namespace

void CpuNearField::attendNear(const Attention& attention, const NearField& near) {
  const int64_t entries = attention.output.batch;
  if (std::count(attention.seesKeys, attention.seesKeys + entries, true) > 0) {
    Attention exact = attention;
    exact.landmarks = {};
    attendTiled(newHost(), exact);
  }

  Attention a = attention;
  a.emptyRowsAreNan = false;
  Host host = newHost();
  const PreparedKeys keys(host, a, near);
  const int64_t heads = a.q.heads;
  const int64_t batches = ceilDiv(ceilDiv(a.q.rows, near.queries.size), kListQueries);
  const double cost = double(kListQueries) * kListQueries * kTile * (a.k.columns + a.v.columns);
  host.forEach(entries * heads * batches, cost, [&](int64_t task, Workspace& space) {
    const int64_t entry = task / batches / heads;
    const int64_t head = task / batches % heads;
    if (a.seesKeys[entry]) return;
    // Last blocks first: under causality they take longest, and threads should finish on short ones.
    const int64_t first = (batches - 1 - task % batches) * kListQueries;
    const Run blocks{first, std::min(kListQueries, near.queries.blocksOf(entry) - first)};
    const int64_t keyHead = sharedHead(a, a.k, head);
    const BlockRows queries(a.q, near.queries, entry, head, heads);
    const BlockBatch batch{
        a, near, entry, head, blocks, queries, keys.tableOf(entry, keyHead), keys.sumsOf(entry, keyHead)};
    if (first == 0) clearPaddedQueries(batch, space);
    if (blocks.count > 0) NearTask(batch, space).attend(space);
  });
}

}  // namespace attnpack::cpu::ISA
