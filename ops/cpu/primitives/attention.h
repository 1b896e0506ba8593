#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/cpu/primitives/tile_map.h"

namespace attnpack::cpu::ISA {

// With queries along the vector lanes.
void attendTiled(Host host, const Attention& attention);

// For the entries that see lists of blocks, which attendTiled passes over.
void attendBlocks(Host host, const Attention& attention);

// The first rows of an attention's K and V, where they lie before they are copied there.
struct PastRows {
  View keys, values;
};

// For too few queries to fill the lanes, as in decoding. Takes no landmarks. It copies `past` as it goes, so that each
// row comes from memory once. That needs as many heads in V as in K.
void attendFewQueries(Host host, const Attention& attention, const PastRows& past = {});
inline constexpr int64_t kFewQueries = kLanes / 4;

class CpuAttention : public virtual AttentionPrimitives, protected virtual OnHost {
 public:
  void attend(const Attention& a) override {
    if (a.output.empty()) return;
    const bool isPlain = !a.seesKeys && !a.landmarks.counts && !a.logSums.present();
    if (isPlain && a.q.rows <= kFewQueries) return attendFewQueries(newHost(), a);
    attendTiled(newHost(), a);
    if (a.lists.present()) attendBlocks(newHost(), a);
  }
};

// The head of `view` that a query head reads.
inline int64_t sharedHead(const Attention& attention, const View& view, int64_t head) {
  return head / (attention.q.heads / view.heads);
}

}  // namespace attnpack::cpu::ISA
