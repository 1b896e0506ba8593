// Rounds queries, keys and values to 8 bits, and judges where that is worth it and safe.
#ifdef __AVX512F__

#include <algorithm>
#include <cmath>
#include <numeric>

#include "ops/cpu/primitives/int8_simd.h"

namespace attnpack::cpu::ISA {
namespace {

// With less, rounding the tokens costs more than the products save.
constexpr int64_t kFewestInt8Tokens = 2 * kTile, kFewestInt8Channels = 8;
// The tiles at the edges of a window stay in float32, so it takes more.
constexpr int64_t kFewestBandedKeys = 6 * kTile;
// With more, a sum of products could overflow.
constexpr int64_t kMostInt8Channels = 1 << 15;

void roundTokens(const float* lines, int64_t channels, RoundedTokens& tokens) {
  Vec largestStep{}, largestSquares{};
  for (int64_t lane = 0; lane < kTile; lane += kLanes) {
    const auto [largest, squares] = sizesOf(lines + lane, channels);
    const Vec step = max(splat(kLeastStep), largest * (1.f / 127)), inverse = 1 / step;
    for (int64_t c = 0; c < channels; c += 4) {
      Vec raised[4];
      for (int i = 0; i < 4; ++i) raised[i] = load(lines + (c + i) * kTile + lane) * inverse + 128;
      store(tokens.quads + c / 4 * kTile + lane, toQuads(raised));
    }
    store(tokens.steps + lane, step);
    largestStep = max(largestStep, step);
    largestSquares = max(largestSquares, squares);
  }
  tokens.largestStep = maxOf(largestStep);
  tokens.largestNorm = std::sqrt(maxOf(largestSquares));
}

void roundKeys(const Rows& rows, float* lines, Int8Keys& tile) {
  withFloats(rows.type, rows.data, [&](const auto* from) {
    for (int64_t c = 0; c < rows.columns; c += kLanes) {
      Vec sum{};
      for (int64_t r = 0; r < kTile; ++r) sum += load(from + r * rows.stride + c, rows.columns - c);
      store(tile.centre + c, sum / kTile);
    }
  });
  readColumns(rows, lines, 1, tile.centre);
  roundTokens(lines, rows.columns, tile.keys);

  const Ints raise = Ints(_mm512_set1_epi8(-128));
  for (int64_t lane = 0; lane < kTile; lane += kLanes) {
    Ints excess{};
    for (int64_t line = 0; line < ceilDiv(rows.columns, 4); ++line) {
      Quad* at = tile.keys.quads + line * kTile + lane;
      const Ints bytes = loadAs<Ints>(at) ^ raise;
      store(at, bytes);
      excess = addProducts(excess, raise, bytes);
    }
    store(tile.starts + lane, -excess);
  }
}

// False if they are not finite, or so large or small that their steps could leave the range of a float.
bool roundValues(const Rows& rows, float* lines, Int8Keys& tile) {
  readColumns(rows, lines);
  TokenSizes sizes[kLineVectors], all{};
  for (int v = 0; v < kLineVectors; ++v) {
    sizes[v] = sizesOf(lines + v * kLanes, rows.columns);
    all = {max(all.largest, sizes[v].largest), max(all.squares, sizes[v].squares)};
  }
  const float largest = maxOf(all.largest);
  if (largest < 0x1p-30f || maxOf(all.squares) > 0x1p60f) return false;

  tile.largestValueStep = largest / 127;
  for (int v = 0; v < kLineVectors; ++v) {
    const Vec gain = largest / max(splat(largest * 0x1p-60f), sizes[v].largest), inverse = gain * (127 / largest);
    store(tile.valueGains + v * kLanes, gain);
    store(tile.logValueSteps + v * kLanes, -roughLog2(gain));
    for (int64_t c = 0; c < rows.columns; ++c) {
      const __m128i bytes = _mm512_cvtsepi32_epi8(_mm512_cvtps_epi32(load(lines + c * kTile + v * kLanes) * inverse));
      std::memcpy(tile.values + c * kQuadsPerLine + v * kLanes / 4, &bytes, sizeof bytes);
    }
  }
  return true;
}

}  // namespace

bool gainsFromInt8(const Attention& a) {
  const auto fits = [](int64_t channels) { return channels >= kFewestInt8Channels && channels <= kMostInt8Channels; };
  const int64_t left = a.window.left, right = a.window.right;
  const bool isWide = left < 0 || right < 0 || left >= kFewestBandedKeys - right;
  const int64_t fewestKeys = left < 0 && right < 0 ? kFewestInt8Tokens : kFewestBandedKeys;
  return a.permitsInt8 && __builtin_cpu_supports("avx512vnni") && a.q.rows >= kFewestInt8Tokens &&
         a.k.rows >= fewestKeys && isWide && fits(a.k.columns) && fits(a.v.columns);
}

Int8KeyTiles::Int8KeyTiles(Host& host, const Attention& a)
    : a_(a),
      heads_(std::lcm(a.k.heads, a.v.heads)),
      count_(a.k.rows / kTile),
      tiles_(host.array<Int8Keys>(a.output.batch * heads_ * count_)) {
  const int64_t total = a.output.batch * heads_ * count_, width = padded(a.k.columns);
  const int64_t keyQuads = width * kQuadsPerLine, tileQuads = keyQuads + padded(a.v.columns) * kQuadsPerLine;
  Quad* quads = host.array<Quad>(total * tileQuads);
  float* centres = host.array<float>(total * width);
  host.forEach(total, 2 * kReadCost * kTile * (a.k.columns + a.v.columns), [&](int64_t index, Workspace& space) {
    const int64_t plane = index / count_;
    const auto rows = [&](const View& view) {
      return Rows::of(view, plane / heads_, plane % heads_ / (heads_ / view.heads), index % count_ * kTile, kTile);
    };
    Int8Keys& tile = tiles_[index];
    tile.keys.quads = quads + index * tileQuads;
    tile.values = tile.keys.quads + keyQuads;
    tile.centre = centres + index * width;
    float* lines = space.take(padded(std::max(a.k.columns, a.v.columns)) * kTile);
    roundKeys(rows(a.k), lines, tile);
    if (!roundValues(rows(a.v), lines, tile)) tile.keys.largestNorm = kInfinity;
  });
}

const Int8Keys* Int8KeyTiles::at(const Tile& tile) const {
  if (tile.keys < kTile || tile.biased || tile.byBand != Allowed::kAll || tile.byMask != Allowed::kAll) return nullptr;
  const int64_t plane = tile.queries.entry * heads_ + tile.queries.head / (a_.q.heads / heads_);
  return tiles_ + plane * count_ + tile.firstKey / kTile;
}

Int8Queries::Int8Queries(const Attention& a, const float* lines, Quad* quads) : a_(a), lines_(lines) {
  queries_.quads = quads;
  roundTokens(lines, a.q.columns, queries_);
}

bool Int8Queries::suit(const Int8Keys& tile) const {
  return isQuiet(queries_.largestStep * tile.keys.largestNorm, tile.keys.largestStep * queries_.largestNorm);
}

}  // namespace attnpack::cpu::ISA

#endif
