// The causal form of VQAttn, as a loop over blocks.
#include <algorithm>

#include "ops/native/drivers/vq_attn.h"

namespace attnpack::vq {
namespace {

int64_t* range(Backend& backend, int64_t count, int64_t first, int64_t step) {
  int64_t* values = backend.array<int64_t>({count});
  backend.fillRange(values, count, first, step);
  return values;
}

View codewordsOf(Backend& backend, const View& keys, const Inputs& in) {
  if (keys.empty()) return keys;
  const Clusters codes = codesFor(backend, in.codebook, keys.rows);
  backend.assignNearest({keys, {nullptr, range(backend, in.codebook.batch, keys.rows, 0), keys.rows}}, in.metric,
                        codes);
  const View codewords = backend.tensor(Type::kFloat32, in.codebook.batch, keys.heads, keys.rows, keys.columns);
  backend.gatherRows(in.codebook, codes.labels, codewords);
  return codewords;
}

class Walker {
 public:
  Walker(Backend& backend, const Attention& a, const Inputs& in, const Padding& padding, int64_t block)
      : backend_(backend),
        a_(a),
        in_(in),
        batch_(a.output.batch),
        codes_(in.codebook.rows),
        block_(in.hasState() ? block : std::min(block, a.k.rows)),
        width_(std::min(block, a.k.rows)),
        // After a state, the first token may be the last of its block.
        steps_(ceilDiv(std::max<int64_t>(a.k.rows, 1) + (in.hasState() ? block_ - 1 : 0), block_)),
        walk_(plan(padding)),
        keys_(floats(a.k.heads, codes_ + walk_.occupied.columns, a.k.columns)),
        values_(floats(a.k.heads, keys_.rows, a.v.columns)),
        sizes_(in.hasState() ? in.next.counts : floats(a.k.heads, 1, codes_)),
        logSizes_(floats(a.k.heads, 1, codes_)),
        retiring_(codesFor(backend, in.codebook, block_)) {}

  void run(const View& newKeys) const {
    if (in_.hasState()) restore();
    backend_.scatterRows(newKeys, walk_.slots, slots(keys_));
    backend_.scatterRows(a_.v, walk_.slots, slots(values_));
    backend_.updateSizes({keys_, {nullptr, backend_.array<int64_t>({batch_}), 0}}, retiring_, sizes_, logSizes_);
    const Attention local = localAttention();
    for (int64_t step = 0; step < steps_; ++step) {
      attend(step, local);
      retire(step);
    }
    backend_.scatterRows(backend_.tensor(Type::kFloat32, 1, 1, 1, a_.v.columns), walk_.idle, a_.output);
    if (in_.hasState()) save(keys_, in_.next.keys), save(values_, in_.next.values);
  }

 private:
  View floats(int64_t heads, int64_t rows, int64_t columns) const {
    return backend_.tensor(Type::kFloat32, batch_, heads, rows, columns);
  }
  // Keys and values lie as in the state: the codes' means, then the slots.
  View means(const View& all) const { return rowRange(all, 0, codes_); }
  View slots(const View& all) const { return rowRange(all, codes_, all.rows - codes_); }
  View blocks(const View& all, int64_t first, int64_t count) const {
    return rowRange(slots(all), first * block_, count * block_);
  }

  BlockWalk plan(const Padding& padding) const {
    const auto indices = [&](int64_t rows, int64_t columns) {
      return backend_.tensor(Type::kInt64, batch_, 1, rows, columns);
    };
    const BlockWalk walk{block_,
                         in_.past.length,
                         in_.next.length,
                         indices(1, a_.k.rows),
                         backend_.tensor(Type::kBool, batch_, 1, 1, (steps_ + 1) * block_),
                         indices(steps_, width_),
                         indices(steps_, 1),
                         backend_.array<int64_t>({steps_, batch_}),
                         indices(1, a_.k.rows),
                         in_.hasState() ? indices(1, 2 * block_) : View{}};
    backend_.planWalk(padding, walk);
    return walk;
  }

  // What the steps have in common.
  Attention localAttention() const {
    Attention local;
    local.q = floats(a_.q.heads, width_, a_.q.columns);
    local.output = floats(a_.q.heads, width_, a_.v.columns);
    local.logits.scale = a_.logits.scale;
    local.logits.softcap = a_.logits.softcap;
    if (!in_.localBias.empty()) local.logits.bias = floats(in_.localBias.heads, width_, 2 * block_);
    local.window.right = 0;
    local.landmarks.keys = means(keys_);
    local.landmarks.values = means(values_);
    local.landmarks.logWeights = logSizes_;
    return local;
  }

  void attend(int64_t step, Attention local) const {
    const View tokens = rowRange(walk_.queries, step, 1);
    local.k = blocks(keys_, step, 2);
    local.v = blocks(values_, step, 2);
    local.window.offset = rowRange(walk_.offsets, step, 1);
    local.logits.mask = walk_.occupied;
    local.logits.mask.data = walk_.occupied.at(0, 0, 0, step * block_);
    local.logits.mask.columns = 2 * block_;
    if (in_.hasState() || step >= 2) local.landmarks.counts = retiring_.counts;
    if (local.logits.bias.present()) {
      backend_.spreadByDistance(in_.localBias, tokens, local.window.offset, local.logits.bias);
    }
    backend_.gatherRows(a_.q, tokens, local.q);
    backend_.attend(local);
    backend_.scatterRows(local.output, tokens, a_.output);
  }

  // Moves the older block into the codes.
  void retire(int64_t step) const {
    if (!in_.hasState() && (step == 0 || step + 1 == steps_)) return;  // It is empty, or nothing would read the codes.
    const Selection selection{nullptr, walk_.retiring + step * batch_, block_};
    const Points keys{blocks(keys_, step, 1), selection}, values{blocks(values_, step, 1), selection};
    backend_.assignNearest(keys, in_.metric, retiring_);
    backend_.updateMeans(keys, retiring_, sizes_, means(keys_));
    backend_.updateMeans(values, retiring_, sizes_, means(values_));
    backend_.updateSizes(keys, retiring_, sizes_, logSizes_);
  }

  void restore() const {
    copy(in_.past.keys, keys_);
    copy(in_.past.values, values_);
    copy(in_.past.counts, sizes_);
  }

  void save(const View& all, const View& state) const {
    copy(means(all), state);
    backend_.gatherRows(slots(all), walk_.kept, slots(state));
  }

  void copy(const View& from, const View& to) const {
    backend_.gatherRows(from, View::of(range(backend_, from.rows, 0, 1), Type::kInt64, 1, 1, 1, from.rows), to);
  }

  static View rowRange(View view, int64_t first, int64_t count) {
    view.data = view.at(0, 0, first);
    view.rows = count;
    return view;
  }

  Backend& backend_;
  const Attention& a_;
  const Inputs& in_;
  const int64_t batch_, codes_, block_, width_, steps_;
  const BlockWalk walk_;
  const View keys_, values_, sizes_, logSizes_;
  const Clusters retiring_;
};

}  // namespace

Clusters codesFor(Backend& backend, const View& codebook, int64_t points) {
  return {codebook, range(backend, codebook.batch * codebook.heads, codebook.rows, 0),
          backend.tensor(Type::kInt64, codebook.batch, codebook.heads, 1, points)};
}

void walkBlocks(Backend& backend, const Attention& a, const Inputs& in, const Padding& padding, int64_t block,
                bool quantize) {
  Walker(backend, a, in, padding, block).run(quantize ? codewordsOf(backend, a.k, in) : a.k);
}

}  // namespace attnpack::vq
