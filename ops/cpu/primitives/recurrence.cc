// A block of the state stays in registers while it steps through a chunk of tokens. That takes fewer multiply-adds than
// matrix products within the chunk would, and never divides by a decay.
#include "ops/cpu/primitives/recurrence.h"

#include <algorithm>

#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include "ops/cpu/primitives/tiles.h"
#include "ops/native/matrices.h"

namespace attnpack::cpu::ISA {
namespace recurrence {
namespace {

constexpr int64_t kChunk = 32;
constexpr int kStateRows = kRegisters / 4, kStateVectors = 2;

// What fades passes through the denormals, on which x86 is many times slower.
struct FlushDenormals {
#ifdef __SSE__
  const unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// Rows in working memory. An odd number of vectors in each spreads a column over the cache's sets.
struct Buffer {
  Buffer(Workspace& space, int64_t rows, int64_t columns)
      : stride((vectorsFor(columns) | 1) * kLanes), data(space.take(rows * stride)) {}

  float* operator[](int64_t row) const { return data + row * stride; }
  void clear(int64_t row) const { std::fill_n((*this)[row], stride, 0.f); }

  int64_t stride;
  float* data;
};

// Near 1, the rounding of a factor would pile up over the many tokens that it spans. So `owed` passes it on to the
// next.
inline Vec decayFactor(Vec x, Vec& owed) {
  const Vec less1 = x + x * x * (1.f / 2 + x * (1.f / 6 + x * (1.f / 24 + x * (1.f / 120 + x * (1.f / 720))))) + owed;
  const Vec near = 1 + less1;
  const auto isNear = x * x < 1.f / 16;
  owed = isNear ? less1 - (near - 1) : Vec{};
  return isNear ? near : exp(x > -kExpFloor ? splat(-kExpFloor) : x);
}

// One head's rows of an input, and a copy of those that the chunk takes.
struct Staged : Buffer {
  Staged(Workspace& space, const Rows& source, int64_t rows, int64_t columns)
      : Buffer(space, rows, columns), source(source) {}

  // A negative row is zero.
  void read(int64_t row, int64_t at) const {
    if (row < 0) return clear(at);
    readRows(source.from(row, 1), (*this)[at], 0);
  }

  Rows source;
};

// The decays of one side.
struct Decays : Staged {
  Decays(Workspace& space, const Rows& logs, int64_t columns)
      : Staged(space, logs, kChunk, columns), owed(space, 1, columns) {
    owed.clear(0);
  }

  // Makes factors from the logarithms of these keys, and says whether any is not 1. A single one serves all columns.
  bool convert(const int64_t* keys, int64_t count) const {
    Vec changes{};
    for (int64_t t = 0; source.columns && t < count; ++t) {
      read(keys[t], t);
      float* row = (*this)[t];
      for (int64_t c = 0; c < source.columns; c += kLanes) {
        Vec rest = load(owed[0] + c);
        const Vec factor = decayFactor(load(row + c), rest);
        store(row + c, factor);
        store(owed[0] + c, rest);
        changes = factor == 1 ? changes : splat(1);
      }
      if (source.columns == 1) std::fill_n(row, stride, float{row[0]});
    }
    return sumOf(changes) > 0;
  }

  Buffer owed;
};

// One head, or a slice of its value channels.
class Walk {
 public:
  Walk(const Recurrence& r, int64_t entry, int64_t head, Workspace& space)
      : r_(r),
        entry_(entry),
        head_(head),
        state_(space, rowsOf(r.past), r.k.columns, r.v.columns),
        q_(space, rowsOf(r.q), kChunk, r.k.columns),
        k_(space, rowsOf(r.k), kChunk, r.k.columns),
        v_(space, rowsOf(r.v), kChunk, r.v.columns),
        lambdas_(space, rowsOf(r.keyLogDecay), r.k.columns),
        gammas_(space, rowsOf(r.valueLogDecay), r.v.columns),
        output_(space, kChunk, r.v.columns) {}

  void run() {
    const Rows output = rowsOf(r_.output);
    for (int64_t row = 0; row < r_.k.columns; ++row) state_.read(r_.past.present() ? row : -1, row);
    for (first_ = 0; first_ < r_.steps(); first_ += kChunk) {
      count_ = std::min(kChunk, r_.steps() - first_);
      int64_t keys[kChunk];
      for (int64_t t = 0; t < count_; ++t) {
        keys[t] = r_.keyAt(entry_, first_ + t);
        q_.read(r_.queryAt(first_ + t), t);
        k_.read(keys[t], t);
        v_.read(keys[t], t);
        output_.clear(t);
      }
      const bool keysFade = lambdas_.convert(keys, count_), valuesFade = gammas_.convert(keys, count_);
      if (keysFade) valuesFade ? stepAll<true, true>() : stepAll<true, false>();
      if (!keysFade) valuesFade ? stepAll<false, true>() : stepAll<false, false>();
      for (int64_t t = 0; t < count_; ++t) {
        if (const int64_t query = r_.queryAt(first_ + t); query >= 0) writeRows(output_[t], 0, output.from(query, 1));
      }
    }
    if (r_.present.present()) writeRows(state_.data, state_.stride, rowsOf(r_.present));
  }

 private:
  Rows rowsOf(const View& view) const {
    return view.present() ? Rows::of(view, entry_, head_ / (r_.output.heads / view.heads), 0, view.rows) : Rows{};
  }

  // Inlined, or GCC would drop it as having no effect.
  [[gnu::always_inline]] void prefetchStep(int64_t step) const {
    if (const int64_t query = r_.queryAt(step); query >= 0) prefetch(q_.source, query);
    if (const int64_t key = r_.keyAt(entry_, step); key >= 0) {
      for (const Rows* rows : {&k_.source, &v_.source, &lambdas_.source, &gammas_.source}) prefetch(*rows, key);
    }
  }

  // Meanwhile brings the next chunk into the cache, a little at a time.
  template <bool KeysFade, bool ValuesFade>
  void stepAll() const {
    int64_t row = 0, fetched = 0;
    for (; row + kStateRows <= r_.k.columns; row += kStateRows) {
      for (; fetched * r_.k.columns < (row + kStateRows) * kChunk; ++fetched) prefetchStep(first_ + kChunk + fetched);
      stepRows<KeysFade, ValuesFade, kStateRows>(row);
    }
    for (; row < r_.k.columns; ++row) stepRows<KeysFade, ValuesFade, 1>(row);
  }

  template <bool KeysFade, bool ValuesFade, int Height>
  void stepRows(int64_t row) const {
    constexpr int kWidth = kStateVectors * kLanes;
    int64_t column = 0;
    for (; column + kWidth <= padded(r_.v.columns); column += kWidth) {
      stepBlock<KeysFade, ValuesFade, Height, kStateVectors>(row, column);
    }
    for (; column < r_.v.columns; column += kLanes) stepBlock<KeysFade, ValuesFade, Height, 1>(row, column);
  }

  template <bool KeysFade, bool ValuesFade, int Height, int Vectors>
  void stepBlock(int64_t row, int64_t column) const {
    Vec s[Height][Vectors];
#pragma GCC unroll 16
    for (int i = 0; i < Height * Vectors; ++i) {
      s[i / Vectors][i % Vectors] = load(state_[row + i / Vectors] + column + i % Vectors * kLanes);
    }
    for (int64_t t = 0; t < count_; ++t) {
      Vec values[Vectors], gammas[Vectors], sums[Vectors];
#pragma GCC unroll 16
      for (int v = 0; v < Vectors; ++v) {
        values[v] = load(v_[t] + column + v * kLanes);
        gammas[v] = ValuesFade ? load(gammas_[t] + column + v * kLanes) : splat(1);
        sums[v] = load(output_[t] + column + v * kLanes);
      }
#pragma GCC unroll 16
      for (int i = 0; i < Height; ++i) {
        const float query = q_[t][row + i], key = k_[t][row + i];
        const float lambda = KeysFade ? lambdas_[t][row + i] : 1;
#pragma GCC unroll 16
        for (int v = 0; v < Vectors; ++v) {
          s[i][v] = key * values[v] + s[i][v] * lambda * gammas[v];
          sums[v] += query * s[i][v];
        }
      }
#pragma GCC unroll 16
      for (int v = 0; v < Vectors; ++v) store(output_[t] + column + v * kLanes, sums[v]);
    }
#pragma GCC unroll 16
    for (int i = 0; i < Height * Vectors; ++i) {
      store(state_[row + i / Vectors] + column + i % Vectors * kLanes, s[i / Vectors][i % Vectors]);
    }
  }

  const Recurrence& r_;
  const int64_t entry_, head_;
  const Staged state_, q_, k_, v_;
  const Decays lambdas_, gammas_;
  const Buffer output_;
  int64_t first_ = 0, count_ = 0;  // The steps of the chunk
};

Recurrence valueChannels(Recurrence r, int64_t first, int64_t count) {
  for (View* view : {&r.v, &r.output, &r.past, &r.present, &r.valueLogDecay}) {
    if (view->columns > 1) *view = columnsOf(*view, first, count);
  }
  return r;
}

}  // namespace
}  // namespace recurrence

// Value channels do not depend on each other. Each slice reads the queries and keys anew, so only a head that would
// leave threads idle is sliced.
void CpuRecurrence::recur(const Recurrence& r) {
  constexpr int64_t kEnoughTasks = 8, kLeastWidth = 32;
  const View& o = r.output;
  const int64_t planes = o.batch * o.heads;
  const int64_t slices = std::max<int64_t>(1, std::min(ceilDiv(kEnoughTasks, planes), o.columns / kLeastWidth));
  const int64_t width = o.columns / slices / kLeastWidth * kLeastWidth;
  const double cost = 2. * r.k.columns * o.columns / slices * (r.steps() + kReadCost);
  newHost().forEach(planes * slices, cost, [&](int64_t task, Workspace& space) {
    [[maybe_unused]] const recurrence::FlushDenormals flush;
    const int64_t plane = task / slices, slice = task % slices, first = slice * width;
    const Recurrence part = recurrence::valueChannels(r, first, slice + 1 < slices ? width : o.columns - first);
    recurrence::Walk(part, plane / o.heads, plane % o.heads, space).run();
  });
}

}  // namespace attnpack::cpu::ISA
