// Walks blocks of queries over the blocks of keys that they list, and the landmarks of the rest.
#include <algorithm>
#include <new>

#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/block_rows.h"

namespace attnpack::cpu::ISA {
namespace {

// The queries of one task, as far as that leaves enough tasks. More of them share each block of keys that is fetched.
constexpr int64_t kGroupQueries = 1024, kMostGroupTiles = 32, kFewestGroups = 64;

// Query tiles of one head, numbered through its live blocks and then through its other queries. No tile spans blocks.
class TileGroup {
 public:
  TileGroup(const Attention& a, int64_t entry, int64_t head, const Run& tiles, Workspace& space)
      : a_(a),
        entry_(entry),
        head_(head),
        keyBlocks_(a.lists.keys.blocksOf(entry)),
        queries_(a.q, a.lists.queries, entry, head, a.q.heads),
        output_(a.output, a.lists.queries, entry, head, a.q.heads),
        keys_(a, entry, head, space),
        members_(space.take<Member>(tiles.count)),
        rowBuffer_(space.take(kTile * padded(std::max(a.q.columns, a.v.columns)))) {
    float* logits = space.take(kTile * kTile);
    bool* flags = space.take<bool>(tiles.count * keyBlocks_);
    std::fill_n(flags, tiles.count * keyBlocks_, false);
    for (int64_t t = tiles.first; t < tiles.first + tiles.count; ++t) {
      const auto [block, run] = locate(t);
      if (run.count <= 0) continue;
      bool* listed = flags + count_ * keyBlocks_;
      if (block == kNotLive) listed[0] = true;
      if (block != kNotLive) forEachListed(a.lists, entry, head, block, [&](int64_t m) { listed[m] = true; });
      Member* member = new (members_ + count_++)
          Member{{a, {entry, head, run.first, run.count}, logits, nullptr, space}, block, listed};
      member->tile.readQueries(queries_.rows(run, rowBuffer_));
    }
  }

  void absorbListed() {
    for (int64_t m = nextListed(0), next; m < keyBlocks_; m = next) {
      next = nextListed(m + 1);
      const int64_t users = std::count_if(members_, members_ + count_, [=](const Member& x) { return x.listed[m]; });
      keys_.keys.forEachTile(m, [&](const Run& run) {
        const KeyTile keys = keys_.read(run);
        // Each user fetches its share of the same rows of the next block.
        Run share{run.first + (next - m) * a_.lists.keys.size, ceilDiv(run.count, users)};
        std::for_each_n(members_, count_, [&](Member& member) {
          if (!member.listed[m]) return;
          const auto mask = [&](float* logits) {
            if (isCausal(a_) && member.block <= m) hideLaterKeys(member.tile.range(), run, logits);
          };
          member.tile.absorb(keys, mask, keys_.ahead(share));
          share.first += share.count;
        });
      });
    }
  }

  void absorbLandmarks() {
    const View& weights = a_.landmarks.logWeights;
    const float* logSizes = weights.at<float>(entry_, sharedHead(a_, weights, head_));
    std::for_each_n(members_, count_, [&](Member& member) {
      const int64_t end = isCausal(a_) ? member.block : keyBlocks_;
      for (int64_t first = 0; first < end; first += kTile) {
        const KeyTile landmarks = landmarkTile(a_, entry_, head_, first, end);
        float logWeights[kTile];
        for (int64_t i = 0; i < landmarks.count; ++i)
          logWeights[i] = member.listed[first + i] ? -kInfinity : logSizes[first + i];
        // The output is written next, and comes from memory.
        const Run rows{member.tile.range().first, first == 0 ? member.tile.range().count : 0};
        member.tile.absorbLandmarks(landmarks, logWeights, {{}, output_.ahead(rows)});
      }
    });
  }

  void writeOutput() {
    const BlockLists& lists = a_.lists;
    const int64_t channels = a_.v.columns;
    std::for_each_n(members_, count_, [&](Member& member) {
      const QueryRange& range = member.tile.range();
      member.tile.writeOutput(Rows::of(rowBuffer_, range.count, channels));
      for (int64_t i = 0; i < range.count; ++i) {
        float* row = rowBuffer_ + i * padded(channels);
        if (lists.gains.present() && member.block != kNotLive) {
          const float gain = *lists.gains.at<float>(entry_, head_, member.block);
          const float* shift = lists.shifts.at<float>(entry_, head_, member.block);
          for (int64_t c = 0; c < channels; ++c) row[c] = gain * row[c] + shift[c];
        }
        writeRows(row, 0, output_.row(range.first + i));
      }
    });
  }

 private:
  static constexpr int64_t kNotLive = -1;

  struct Member {
    QueryTile tile;
    int64_t block;
    const bool* listed;  // By key block
  };

  int64_t nextListed(int64_t m) const {
    while (m < keyBlocks_ && std::none_of(members_, members_ + count_, [=](const Member& x) { return x.listed[m]; }))
      ++m;
    return m;
  }

  // The block and ranks of a tile, which may be empty.
  std::pair<int64_t, Run> locate(int64_t tile) const {
    const Blocks& blocks = a_.lists.queries;
    const int64_t perBlock = ceilDiv(blocks.size, kTile), beyond = tile - blocks.blocksOf(entry_) * perBlock;
    const auto part = [](const Run& whole, int64_t index) {
      return Run{whole.first + index * kTile, std::min(kTile, whole.count - index * kTile)};
    };
    const int64_t live = blocks.counts[entry_];
    if (beyond >= 0) return {kNotLive, part({live, a_.q.rows - live}, beyond)};
    return {tile / perBlock, part(queries_.block(tile / perBlock), tile % perBlock)};
  }

  void hideLaterKeys(const QueryRange& range, const Run& run, float* logits) const {
    alignas(Vec) int32_t positions[kTile] = {};
    for (int64_t i = 0; i < range.count; ++i) positions[i] = int32_t(queries_.position(range.first + i));
    Lines{logits, run.count, range.count}.update([&](Vec s, int64_t line, int64_t lane) {
      return loadAs<Ints>(positions + lane) < int32_t(keys_.keys.position(run.first + line)) ? splat(-kInfinity) : s;
    });
  }

  const Attention& a_;
  const int64_t entry_, head_, keyBlocks_;
  const BlockRows queries_, output_;
  const BlockKeys keys_;
  Member* const members_;
  float* const rowBuffer_;
  int64_t count_ = 0;
};

}  // namespace

void attendBlocks(Host host, const Attention& attention) {
  Attention a = attention;
  a.emptyRowsAreNan = false;
  const int64_t planes = a.output.batch * a.q.heads, size = a.lists.queries.size, tileQueries = std::min(size, kTile);
  // Padded queries need no more tiles than the blocks that they displace, and one for the block that they share.
  const int64_t tiles = (a.lists.rows + 1) * ceilDiv(size, kTile);
  const int64_t most = std::min(kMostGroupTiles, kGroupQueries / tileQueries);
  const int64_t perGroup = std::clamp<int64_t>(planes * tiles / kFewestGroups, 1, most),
                groups = ceilDiv(tiles, perGroup);
  const double cost = double(perGroup) * padded(tileQueries) * a.k.rows * (a.k.columns + a.v.columns);
  host.forEach(planes * groups, cost, [&](int64_t task, Workspace& space) {
    const int64_t plane = task / groups, entry = plane / a.q.heads, first = (groups - 1 - task % groups) * perGroup;
    if (a.seesKeys[entry]) return;
    TileGroup group(a, entry, plane % a.q.heads, {first, perGroup}, space);
    group.absorbListed();
    if (a.landmarks.counts) group.absorbLandmarks();
    group.writeOutput();
  });
}

}  // namespace attnpack::cpu::ISA
