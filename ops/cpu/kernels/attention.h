// The two forms of Backend::attend.
#pragma once

#include "ops/cpu/kernels/tile_map.h"

namespace attnpack::cpu::ISA {

// With queries along the vector lanes.
void attendTiled(Host host, const Attention& attention);

// For too few queries to fill the lanes, as in decoding. Takes no landmarks.
void attendFewQueries(Host host, const Attention& attention);
inline constexpr int64_t kFewQueries = kLanes / 4;

// The head of `view` that a query head reads.
inline int64_t sharedHead(const Attention& attention, const View& view, int64_t head) {
  return head / (attention.q.heads / view.heads);
}

}  // namespace attnpack::cpu::ISA
