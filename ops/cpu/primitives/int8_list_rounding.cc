// Rounds single keys and values, and the queries that walk lists of them.
#ifdef __AVX512F__

#include <algorithm>
#include <cmath>

#include "ops/cpu/primitives/int8_lists.h"
#include "ops/cpu/primitives/int8_simd.h"
#include "ops/cpu/primitives/product.h"

namespace attnpack::cpu::ISA {
namespace {

// Beyond this, a value's step would move the top of a softmax too far from its largest logit.
constexpr float kLeastValueStep = 0x1p-40f, kMostValueStep = 0x1p30f;

struct RowSize {
  float largest, squares;
};

// Of a row whose vectors are read(first channel).
template <typename Read>
RowSize sizeOfRow(int64_t channels, const Read& read) {
  Vec largest{}, squares{};
  for (int64_t c = 0; c < channels; c += kLanes) {
    const Vec x = read(c);
    largest = max(largest, _mm512_abs_ps(x));
    squares += x * x;
  }
  return {maxOf(largest), sumOf(squares)};
}

bool isFinite(const RowSize& size) { return size.largest < kInfinity && !std::isnan(size.squares); }

}  // namespace

void RoundedRows::round(int64_t row, const Rows& key, const Rows& value) const {
  RowScales& own = scales[row];
  withFloats(key.type, key.data, [&](const auto* from) {
    const auto read = [&](int64_t c) { return load(from + c, key.columns - c) - load(centre + c); };
    const RowSize size = sizeOfRow(key.columns, read);
    own.keyStep = isFinite(size) ? std::max(kLeastStep, size.largest * (1.f / 127)) : NAN;
    own.keyNorm = isFinite(size) ? std::sqrt(size.squares) : kInfinity;
    const float inverse = 1 / own.keyStep;
    for (int64_t c = 0; c < key.columns; c += kLanes) {
      const __m128i bytes = _mm512_cvtepi32_epi8(_mm512_cvtps_epi32(read(c) * inverse + 128));
      std::memcpy(keys + row * keyQuads + c / 4, &bytes, sizeof bytes);
    }
  });
  withFloats(value.type, value.data, [&](const auto* from) {
    const auto read = [&](int64_t c) { return c < value.columns ? load(from + c, value.columns - c) : Vec{}; };
    const RowSize size = sizeOfRow(value.columns, read);
    const float step = isFinite(size) ? std::max(kLeastValueStep, size.largest * (1.f / 127)) : 1;
    if (!isFinite(size)) own.keyStep = NAN;
    const bool isTiny = size.largest > 0 && step == kLeastValueStep;
    if (!isFinite(size) || isTiny || step > kMostValueStep) own.keyNorm = kInfinity;
    own.valueGain = 1 / step;
    own.logValueStep = roughLog2(splat(step))[0];
    const auto whole = [&, gain = own.valueGain](int64_t c) { return _mm512_cvtps_epi32(read(c) * gain); };
    for (int64_t c = 0; c < value.columns; c += 4 * kLanes) {
      const __m512i low = _mm512_packs_epi32(whole(c), whole(c + kLanes));
      const __m512i high = _mm512_packs_epi32(whole(c + 2 * kLanes), whole(c + 3 * kLanes));
      store(values + row * valueQuads + c / 4, Ints(_mm512_packs_epi16(low, high)));
    }
  });
}

Int8ListSoftmax::Int8ListSoftmax(const Attention& a, const float* lines, const float* centre, Workspace& space)
    : a_(a),
      queries_(space.take<Quad>(ceilDiv(a.q.columns, 4) * kListQueries)),
      logits_(space.take(kMostKeys * kListQueries)),
      weights_(space.take<Quad>(kMostKeys / 4 * kListQueries)),
      values_(space.take<Quad>(kMostKeys * padded(ceilDiv(a.v.columns, 4)))),
      weighted_(space.take(padded(a.v.columns) * kListQueries)) {
  const int64_t channels = a.q.columns;
  const Ints raise = Ints(_mm512_set1_epi8(-128));
  Vec largestStep{}, largestSquares{};
  for (int64_t lane = 0; lane < kListQueries; lane += kLanes) {
    const auto [largest, squares] = sizesOf(lines + lane, channels);
    const Vec step = max(splat(kLeastStep), largest * (1.f / 127));
    const Vec inverse = 1 / step;
    Ints excess{};
    for (int64_t c = 0; c < channels; c += 4) {
      Vec raised[4];
      for (int i = 0; i < 4; ++i) raised[i] = load(lines + (c + i) * kTile + lane) * inverse + 128;
      const Ints bytes = toQuads(raised) ^ raise;
      store(queries_ + c / 4 * kListQueries + lane, bytes);
      excess = addProducts(excess, raise, bytes);
    }
    store(starts_ + lane, -excess);
    store(steps_ + lane, step);
    largestStep = max(largestStep, step);
    largestSquares = max(largestSquares, squares);
  }
  largestStep_ = maxOf(largestStep);
  largestNorm_ = std::sqrt(maxOf(largestSquares));
  multiply({{centre, 0, 1}, {lines, kTile}, origin_, kListQueries, 1, channels, kListQueries});
  std::fill_n(top_, kListQueries, -kInfinity);
  std::fill_n(weighted_, padded(a.v.columns) * kListQueries, 0.f);
}

bool Int8ListSoftmax::suit(const RoundedRows& table, const ListedKeys& keys) const {
  __m128 largest{};
  for (int64_t i = 0; i < keys.count; ++i) largest = _mm_max_ps(loadAs<__m128>(table.scales + keys.rows[i]), largest);
  const auto most = loadAs<RowScales>(&largest);
  return isQuiet(largestStep_ * most.keyNorm, most.keyStep * largestNorm_);
}

}  // namespace attnpack::cpu::ISA

#endif
