// Tiles of attention with both products in 8-bit integers. docs/operators/flash-attn.md states the arithmetic.
//
// After Zhang et al., SageAttention: Accurate 8-Bit Attention for Plug-and-play Inference Acceleration, 2025.
#pragma once

#include "ops/cpu/primitives/tile_map.h"

namespace attnpack::cpu::ISA {

// Where this is false, the functions below have no definition.
inline constexpr bool kHasInt8 = kLanes == 16;

// Four bytes that follow each other along the axis that a product sums over.
using Quad = int32_t;

// A tile of queries or keys, each rounded to multiples of its own step.
struct RoundedTokens {
  Quad* quads;  // A line for every four channels, each byte raised by 128
  alignas(Vec) float steps[kTile];
  float largestStep, largestNorm;  // The norm is infinite if anything is not finite.
};

// A whole tile of keys, less their mean, with their values.
struct Int8Keys {
  RoundedTokens keys;                  // But the bytes are signed.
  alignas(Vec) int32_t starts[kTile];  // What cancels the 128 in each byte of a query
  float* centre;
  Quad* values;  // kTile bytes for each channel
  float largestValueStep;
  // The largest step over each value's own, and the base-2 logarithm of its inverse.
  alignas(Vec) float valueGains[kTile], logValueSteps[kTile];
};

// The state of a QueryTile's softmax.
struct RunningSoftmax {
  float *top, *sum, *weighted;
};

// Whether the attention permits int8, and this CPU is faster with it.
bool gainsFromInt8(const Attention& attention);

// Every whole tile, as [batch, heads, tiles], with a head for each pairing of a key head and a value head.
class Int8KeyTiles {
 public:
  Int8KeyTiles(Host& host, const Attention& attention);

  // Null if the tile is not whole, or if the window, mask or bias touch it: what they hide must not set any scale.
  const Int8Keys* at(const Tile& tile) const;

 private:
  const Attention& a_;
  const int64_t heads_, count_;
  Int8Keys* const tiles_;
};

class Int8Queries {
 public:
  // `lines` has one for each channel, with the scale applied, and must outlive this.
  Int8Queries(const Attention& attention, const float* lines, Quad* quads);

  // Whether rounding leaves the logits with these keys close to what they should be.
  bool suit(const Int8Keys& keys) const;

  // `logits` and `buffer` have kTile lines each.
  void absorb(const Int8Keys& keys, const RunningSoftmax& softmax, float* logits, float* buffer) const;

 private:
  void score(const Int8Keys& keys, float* logits, float* origin, float* top) const;

  const Attention& a_;
  const float* const lines_;
  RoundedTokens queries_;
};

}  // namespace attnpack::cpu::ISA
