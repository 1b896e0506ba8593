#include <algorithm>

#include "ops/cpu/primitives/pruning.h"
#include "ops/cpu/primitives/tiles.h"

namespace attnpack::cpu::ISA {
namespace {

// Of one step that is not vectorised, in the units of Host::forEach.
constexpr double kKeyStepCost = 128;

// One head's element for each key, from a view of one row.
float* readKeyRow(const View& view, int64_t entry, int64_t head, int64_t keys, float whenAbsent, float* to) {
  *to = whenAbsent;
  if (view.present()) readRows(Rows::of(view, entry, head, 0, 1), to, 0);
  if (view.columns < keys) std::fill(to + 1, to + keys, *to);
  return to;
}

}  // namespace

void CpuPruning::sumLogGates(const View& logGates, const View& sums) {
  const int64_t keys = sums.rows;
  newHost().forEach(sums.batch * sums.heads, kKeyStepCost * keys, [&](int64_t plane, Workspace& space) {
    const int64_t entry = plane / sums.heads, head = plane % sums.heads;
    const float* logs = readKeyRow(logGates, entry, head, keys, 0, space.take(padded(keys)));
    float* parts = sums.at<float>(entry, head);
    double sum = 0;
    for (int64_t key = 0; key < keys; ++key) {
      sum += clampedLogGate(logs[key]);
      storeParts(sum, parts + 2 * key);
    }
  });
}

void CpuPruning::findFirstKeys(const Attention& a, const Margin& margin) {
  const int64_t heads = a.q.heads, queries = a.q.rows, keys = a.k.rows;
  const double cost = kKeyStepCost * (keys + 16 * queries);
  newHost().forEach(a.output.batch * heads, cost, [&](int64_t plane, Workspace& space) {
    const int64_t entry = plane / heads, head = plane % heads;
    const float* bias = readKeyRow(a.logits.bias, entry, head, keys, 0, space.take(padded(keys)));
    const float* allowed = readKeyRow(a.logits.mask, entry, head, keys, 1, space.take(padded(keys)));
    const float* sums = a.forgetting.sums.present() ? a.forgetting.sums.at<float>(entry, head) : nullptr;
    float *peaks = space.take(keys), peak = -kInfinity;
    for (int64_t key = 0; key < keys; ++key) {
      peaks[key] = peak = std::max(peak, levelOf(a.logits, bias[key], allowed[key] != 0, sums ? sums[2 * key] : 0));
    }
    const KeySearch search(a, margin, entry, head, peaks);
    int64_t* firstKeys = a.forgetting.firstKeys.at<int64_t>(entry, head);
    for (int64_t i = 0; i < queries; ++i) firstKeys[i] = search.firstKeyOf(i);
  });
}

}  // namespace attnpack::cpu::ISA
