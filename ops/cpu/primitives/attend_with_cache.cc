// Appends to a cache and attends to it. Neighbouring batch entries of one length are handled together, through views
// that end with their tokens. So no mask is needed, and unused rows are never read, whatever they hold.
#include <algorithm>
#include <cmath>
#include <cstring>

#include "ops/cpu/primitives/attention.h"
#include "ops/cpu/primitives/cache.h"

namespace attnpack::cpu::ISA {
namespace {

View someRows(View view, int64_t first, int64_t count) {
  if (count > 0) view.data = view.at(0, 0, first);
  view.rows = count;
  return view;
}

// Calls task(entry, head, first row, row count) for parts of the view.
template <typename Task>
void forEachPart(const Host& host, const View& view, const Task& task) {
  constexpr int64_t kPartRows = 8 * kTile;
  const int64_t parts = ceilDiv(view.rows, kPartRows);
  const double cost = kReadCost * std::min(view.rows, kPartRows) * view.columns;
  host.forEach(view.batch * view.heads * parts, cost, [&](int64_t index, Workspace&) {
    const int64_t plane = index / parts;
    const int64_t first = index % parts * kPartRows;
    task(plane / view.heads, plane % view.heads, first, std::min(kPartRows, view.rows - first));
  });
}

// To the first rows of `to`.
void copyAllRows(const Host& host, const View& from, const View& to) {
  if (from.data == to.data) return;
  forEachPart(host, from, [&](int64_t entry, int64_t head, int64_t first, int64_t count) {
    copyRows(Rows::of(from, entry, head, first, count), Rows::of(to, entry, head, first, count));
  });
}

void clearRowsFrom(const Host& host, const View& cache, int64_t start) {
  const View rest = someRows(cache, start, cache.rows - start);
  forEachPart(host, rest, [&](int64_t entry, int64_t head, int64_t first, int64_t count) {
    std::memset(rest.at(entry, head, first), 0, count * rest.columns * sizeOf(rest.type));
  });
}

class EqualEntries {
 public:
  EqualEntries(const ort::KernelContext* context, const CachedAttention& c, int64_t first, int64_t count)
      : context_(context), host_(context), c_(c), first_(first), count_(count), entry_(c.entry(first)) {}

  void run() {
    const int64_t tokens = c_.step.q.rows;
    const View presentKeys = own(c_.presentKeys);
    const View presentValues = own(c_.presentValues);
    // The queries may still need what a sliding cache is about to drop.
    const int64_t rows = entry_.held + tokens;
    const View keys = entry_.evicted ? scratch(presentKeys.type, presentKeys.heads, rows) : presentKeys;
    const View values = entry_.evicted ? scratch(presentValues.type, presentValues.heads, rows) : presentValues;

    if (changesRows()) {
      prepareRows(host_, c_, c_.keyNorm, first_, own(c_.step.k), someRows(keys, entry_.held, tokens));
    } else {
      copyAllRows(host_, own(c_.step.k), someRows(keys, entry_.held, tokens));
    }
    copyAllRows(host_, own(c_.step.v), someRows(values, entry_.held, tokens));
    attend(describe(keys, values));

    const int64_t kept = rows - entry_.evicted;
    copyAllRows(host_, someRows(keys, entry_.evicted, kept), presentKeys);
    copyAllRows(host_, someRows(values, entry_.evicted, kept), presentValues);
    if (c_.presentKeys.data != c_.pastKeys.data) clearRowsFrom(host_, presentKeys, kept);
    if (c_.presentValues.data != c_.pastValues.data) clearRowsFrom(host_, presentValues, kept);
  }

 private:
  bool changesRows() const { return c_.rotary.cos.present() || c_.keyNorm.weights.present(); }

  View own(View view) const {
    if (!view.empty()) view.data = view.at(first_, 0);
    view.batch = std::min(view.batch, count_);
    return view;
  }

  View scratch(Type type, int64_t heads, int64_t rows, int64_t columns = 0) {
    if (!columns) columns = c_.step.q.columns;
    return View::of(host_.allocate(count_ * heads * rows * columns * sizeOf(type)), type, count_, heads, rows, columns);
  }

  Attention describe(const View& keys, const View& values) {
    const int64_t forgotten = entry_.earlier - entry_.held;
    Attention a = c_.step;
    a.q = own(a.q);
    a.output = own(a.output);
    a.k = someRows(keys, 0, entry_.length - forgotten);
    a.v = someRows(values, 0, entry_.length - forgotten);
    a.window.offset = View::of(&entry_.held, Type::kInt64, 1, 1, 1, 1);
    if (changesRows()) {
      const View turned = scratch(Type::kFloat32, a.q.heads, a.q.rows);
      prepareRows(host_, c_, c_.queryNorm, first_, a.q, turned);
      a.q = turned;
    }
    if (a.logits.bias.present()) a.logits.bias = someColumns(own(a.logits.bias), 0, a.k.rows);
    if (c_.sinks.present() || c_.sinksAtZero || c_.lowestMasksRows) {
      a.logSums = scratch(Type::kFloat32, a.q.heads, a.q.rows, 1);
    }
    return a;
  }

  static View someColumns(View view, int64_t first, int64_t count) {
    view.data = view.at(0, 0, 0, first);
    view.columns = count;
    return view;
  }

  void attend(const Attention& a) {
    PastRows past{someRows(own(c_.pastKeys), 0, entry_.held), someRows(own(c_.pastValues), 0, entry_.held)};
    if (a.q.rows <= kFewQueries) {
      attendFewQueries(Host(context_), a, past);
    } else {
      copyAllRows(host_, past.keys, a.k);
      copyAllRows(host_, past.values, a.v);
      attendTiled(Host(context_), a);
    }
    if (c_.windowStops && a.q.rows > entry_.length) attendTiled(Host(context_), paddedQueries(a));
    if (a.logSums.present()) rescale(a);
  }

  // They all see the last window of the entry.
  Attention paddedQueries(Attention a) const {
    const int64_t queries = a.q.rows - entry_.length;
    const int64_t keys = std::min(entry_.length, a.window.left + 1);
    const int64_t firstKey = entry_.length - keys;
    for (View* view : {&a.q, &a.output, &a.logSums, &a.logits.bias}) {
      if (view->present()) *view = someRows(*view, entry_.length, queries);
    }
    if (a.logits.bias.present()) a.logits.bias = someColumns(a.logits.bias, firstKey, keys);
    a.k = someRows(a.k, firstKey, keys);
    a.v = someRows(a.v, firstKey, keys);
    a.window = {};
    return a;
  }

  // A sink takes its share of the softmax: the keys keep sum / (sum + e^sink) of their weights.
  void rescale(const Attention& a) {
    const bool hasSinks = c_.sinks.present() || c_.sinksAtZero;
    float* sinks = host_.array<float>(padded(a.q.heads));
    if (c_.sinks.present()) readRows(Rows::of(c_.sinks, 0, 0, 0, 1), sinks, 0);
    const int64_t width = a.output.columns;
    host_.forEach(count_ * a.q.heads, kReadCost * a.q.rows * width, [&](int64_t plane, Workspace& space) {
      const int64_t entry = plane / a.q.heads;
      const int64_t head = plane % a.q.heads;
      float* buffer = space.take(padded(width));
      for (int64_t query = 0; query < a.q.rows; ++query) {
        const float logSum = *a.logSums.at<float>(entry, head, query);
        const bool isMasked = logSum <= std::numeric_limits<float>::lowest();
        if (!isMasked && !hasSinks) continue;
        const Rows row = Rows::of(a.output, entry, head, query, 1);
        const float share = 1 / (1 + std::exp(sinks[head] - logSum));
        readRows(row, buffer, 0);
        for (int64_t c = 0; c < width; ++c) buffer[c] = isMasked ? 0 : buffer[c] * share;
        writeRows(buffer, 0, row);
      }
    });
  }

  const ort::KernelContext* context_;
  Host host_;
  const CachedAttention& c_;
  const int64_t first_, count_;
  CacheEntry entry_;
};

}  // namespace

void CpuCache::attendWithCache(const CachedAttention& attention) {
  const int64_t batch = attention.step.q.batch;
  for (int64_t first = 0, end = 0; first < batch; first = end) {
    while (end < batch && attention.lastPositions[end] == attention.lastPositions[first]) ++end;
    EqualEntries(context_, attention, first, end - first).run();
  }
}

}  // namespace attnpack::cpu::ISA
