// A decoder's attention: new tokens join a cache of keys and values, and then attend to it.
#pragma once

#include <algorithm>

#include "ops/native/primitives/attention.h"

namespace attnpack {

// Turns pairs of channels by angles that depend on the token's position.
struct Rotary {
  View cos, sin;             // [1, 1, positions, pairs]; absent if nothing is turned
  bool interleaved = false;  // Whether a pair is two neighbours, or else channels i and i + pairs
  // [batch, tokens]. Without them, a token's position is the number of tokens before it.
  const int64_t* positions = nullptr;
  bool countsOn = false;  // Whether every entry counts on from the very first of `positions`
};

// Divides a head's channels by √(their mean square + epsilon), and multiplies them by the weights.
struct Norm {
  View weights;  // [1, 1, 1, channels]; absent for no norm
  float epsilon = 0;
};

// What one batch entry holds, in tokens.
struct CacheEntry {
  int64_t length;   // All that it has seen, with the new tokens but without their padding
  int64_t earlier;  // All before the new ones
  int64_t held;     // The last of those, which the past still has from its first row on
  int64_t evicted;  // The first of those held and new, which the present leaves out
};

struct CachedAttention {
  // Its K and V are the new tokens. It has no mask or offset, and in a cache that slides no bias.
  Attention step;
  View pastKeys, pastValues;        // [batch, key heads, rows, channels]; absent for no rows
  View presentKeys, presentValues;  // They may be the past's own memory.
  const int32_t* lastPositions;     // [batch]: each length − 1
  Norm queryNorm, keyNorm;
  Rotary rotary;                 // After the norms
  View sinks;                    // [1, 1, 1, heads]: a further logit in each softmax, with no value
  bool sinksAtZero = false;      // The same, with a logit of 0
  bool slides = false;           // Whether the cache has a fixed size, and drops what has left the window
  bool windowStops = false;      // Whether padded queries have the window of the entry's last token
  bool lowestMasksRows = false;  // Whether a row whose biases are all the lowest float gives zeros

  // How many of so many tokens stay in the cache. A full one drops all that the window allows at once: with 6 rows and
  // a window of 3, the counts for 5 to 11 tokens are 5, 6, 3, 4, 5, 6, 3.
  int64_t resident(int64_t tokens) const {
    if (!slides || tokens <= presentKeys.rows) return tokens;
    const int64_t dropped = presentKeys.rows - step.window.left;
    return tokens - dropped * ceilDiv(tokens - presentKeys.rows, dropped);
  }

  // Only a first prompt may be padded, on the right, and so be longer than its entry.
  CacheEntry entry(int64_t index) const {
    const int64_t length = int64_t{lastPositions[index]} + 1;
    const int64_t earlier = std::max<int64_t>(length - step.q.rows, 0);
    const int64_t held = resident(earlier);
    return {length, earlier, held, slides ? held + step.q.rows - resident(length) : 0};
  }

  int64_t positionOf(int64_t index, int64_t token) const {
    if (!rotary.positions) return entry(index).earlier + token;
    return rotary.countsOn ? rotary.positions[0] + token : rotary.positions[index * step.q.rows + token];
  }
};

// Not part of Backend: only the CPU has it.
class CachePrimitives {
 public:
  virtual ~CachePrimitives() = default;

  virtual void attendWithCache(const CachedAttention& attention) = 0;
};

}  // namespace attnpack
