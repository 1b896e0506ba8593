#include <algorithm>

#include "ops/cpu/primitives/points.h"
#include "ops/cpu/primitives/tokens.h"

namespace attnpack::cpu::ISA {
namespace {

// The elements of a bias or mask for up to kLanes keys.
Vec loadKeys(const View& view, int64_t entry, int64_t first, float whenAbsent) {
  Vec x = splat(whenAbsent);
  if (!view.present()) return x;
  withElements(view.type, view.at(entry, 0, 0, first), [&](const auto* from) {
    x = view.columns > 1 ? load(from, view.columns - first) : splat(load(from, 1)[0]);
  });
  return x;
}

// Lists the live keys and returns their number, or 0 if some key is neither live nor padding.
int64_t listLiveKeys(const LogitRules& logits, int64_t entry, int64_t keys, int64_t* positions) {
  int64_t count = 0;
  for (int64_t first = 0; first < keys; first += kLanes) {
    const Vec bias = loadKeys(logits.bias, entry, first, 0), allowed = loadKeys(logits.mask, entry, first, 1);
    const Vec masked = (logits.maskMode == MaskMode::kOverride ? Vec{} : bias) + logits.maskValue;
    const Vec penalty = allowed != 0 ? bias : masked;
    for (int lane = 0; lane < std::min<int64_t>(kLanes, keys - first); ++lane) {
      if (allowed[lane] != 0 && penalty[lane] == 0) {
        positions[count++] = first + lane;
      } else if (!(penalty[lane] <= kPaddingPenalty)) {
        return 0;
      }
    }
  }
  return count;
}

// Appends the positions that are not among the first `listed`.
void listOthers(int64_t listed, int64_t total, int64_t* positions) {
  for (int64_t position = 0, rank = 0, end = listed; position < total; ++position) {
    if (rank < listed && positions[rank] == position) {
      ++rank;
    } else {
      positions[end++] = position;
    }
  }
}

// Lists the live keys from position `past` on, as the queries that stand there.
void listLastTokens(const Selection& keys, int64_t past, int64_t entry, const Selection& queries) {
  int64_t* positions = queries.positions + entry * queries.capacity;
  int64_t count = 0;
  for (int64_t rank = 0; rank < keys.counts[entry]; ++rank) {
    if (keys.position(entry, rank) >= past) positions[count++] = keys.position(entry, rank) - past;
  }
  queries.counts[entry] = count;
  listOthers(count, queries.capacity, positions);
}

}  // namespace

void CpuTokens::findPadding(const Attention& a, int64_t exactUpTo, const Padding& padding) {
  const Selection &keys = padding.keys, &queries = padding.queries;
  newHost().forEach(a.output.batch, kReadCost * keys.capacity, [&](int64_t entry, Workspace&) {
    int64_t* positions = keys.positions + entry * keys.capacity;
    const int64_t live = listLiveKeys(a.logits, entry, keys.capacity, positions);
    const int64_t past = keys.capacity - queries.capacity;
    const bool shifted = a.window.offset.present() && *a.window.offset.at<int64_t>(entry, 0) != past;
    const bool exact = live <= exactUpTo || shifted;
    padding.exact[entry] = exact;
    keys.counts[entry] = exact ? 0 : live;
    listOthers(keys.counts[entry], keys.capacity, positions);
    if (!queries.positions) {
      queries.counts[entry] = exact ? 0 : queries.capacity;
    } else if (queries.positions != keys.positions) {
      listLastTokens(keys, past, entry, queries);
    }
  });
}

}  // namespace attnpack::cpu::ISA
