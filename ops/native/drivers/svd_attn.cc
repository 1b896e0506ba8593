// SVDAttn: attention on the leading factors of the keys, after SOLAR. docs/operators/svd-attn.md has the formulas.
#include "ops/native/attention_options.h"
#include "ops/native/probes.h"
#include "ops/native/registry.h"

namespace attnpack {
namespace {

using Op = Elementwise;

constexpr int64_t kProbes = 256;
constexpr int64_t kMostChannels = 1024;  // The factorisation is cubic in them, however few the tokens.
constexpr float kRidge = 1e-3f, kLeastRidge = 1e-12f, kCondition = 2e4f;

// What `output` misses of exact attention, as a linear function of the query that is fitted on the probes.
View linearCorrection(const Matrices& m, const Attention& exact, const View& output, const Selection& live) {
  const int64_t heads = exact.q.heads;
  const View probes = sample(m, {exact.q, live}, kProbes);
  const View misses = m.combine(Op::kSubtract, attendFrom(m, probes, exact).output, sample(m, {output, live}, kProbes));
  const Summary spread = m.summary(allRows(probes), heads);
  const View ridge = m.combine(Op::kAdd, m.combine(Op::kMultiply, spread.variance, kRidge * kProbes), kLeastRidge);
  const View slopes = m.solve(m.moment({allRows(probes), {}, spread.mean}, heads), ridge,
                              m.moment({allRows(probes), misses, spread.mean}, heads), kCondition);
  const View correction = m.zeros(heads, output.rows, output.columns);
  m.backend.matrixProduct({exact.q, slopes, false, spread.mean}, correction);
  return correction;
}

View historyView(const Tensor& history, const Attention& a) {
  const Shape& shape = history.shape;
  if (shape.size() != 4 || !fits(shape[0], a.output.batch) || !fits(shape[1], a.k.heads) || shape[2] != a.k.rows) {
    history.rejectShape("[1 or " + std::to_string(a.output.batch) + ", 1 or " + std::to_string(a.k.heads) + ", " +
                        std::to_string(a.k.rows) + ", channels]");
  }
  return View::of(history.data, history.type, shape[0], shape[1], shape[2], shape[3]);
}

class SVDAttn final : public Driver {
 public:
  explicit SVDAttn(const Attributes& attributes)
      : options_(attributes),
        padding_(attributes),
        rank_(attributes.integer("rank", 16, 1, 128)),
        overTokens_(attributes.choice("mode", {"channels", "tokens"}) == "tokens") {}

  void run(const Call& call, Backend& backend) const override {
    const Attention attention = options_.bind(call);
    const Tensor given = call.input(kSharedInputs, "H", {attention.q.type});
    if (given.present() && !overTokens_) reject("attribute mode", "\"tokens\" if H is given", "\"channels\"");
    const View history = given.present() ? historyView(given, attention) : View{};
    requireAtMost("the channel count of K or H", std::max(attention.k.columns, history.columns), kMostChannels);

    const bool reduces = overTokens_ || rank_ < attention.k.columns;
    const int64_t budget = overTokens_ ? 0 : rank_;
    const std::optional<Padding> padding = reduces ? padding_.analyse(backend, attention, budget) : std::nullopt;
    if (!padding) return backend.attend(attention);
    const Matrices m{backend, attention.output.batch};
    Attention wide = attention;
    wide.seesKeys = padding->exact;
    if (overTokens_) wide.landmarks = pseudoTokens(m, attention, history, padding->keys);
    backend.attend(wide);
    if (overTokens_) return;

    const View output = attendNarrowly(m, attention, *padding);
    const View correction = linearCorrection(m, attention, output, padding->queries);
    backend.combine(Op::kAdd, output, correction, attention.output, padding->exact);
    clip(backend, attention.output, m.summary({attention.v, padding->keys}, attention.v.heads), *padding);
  }

 private:
  struct Factors {
    View directions, loadings;
  };

  Factors factorise(const Matrices& m, const View& gram, const View& metric) const {
    const Factors factors{m.zeros(gram.heads, rank_, gram.columns), m.zeros(gram.heads, rank_, gram.columns)};
    m.backend.factorise(gram, metric, factors.directions, factors.loadings);
    return factors;
  }

  Landmarks pseudoTokens(const Matrices& m, const Attention& a, const View& history, const Selection& live) const {
    const int64_t heads = a.k.heads;
    const Points points{history.present() ? history : a.k, live};
    const View gram = m.moment({points}, points.rows.heads), directions = factorise(m, gram, {}).directions;
    const View keys = m.product(directions, history.present() ? m.moment({points, a.k}, heads) : gram);
    const View values = m.product(directions, m.moment({points, a.v}, heads));
    // Seeding counts `rank` landmarks for the entries that have live keys, and none for the exact ones.
    const int64_t* counts = KMeans{rank_, 0, {}}.run(m.backend, {a.k, live}, m.batch).counts;
    return {keys, values, m.zeros(heads, 1, rank_), counts};
  }

  // q·k = (q − q̄)·(k − k̄) + q̄·(k − k̄) + q·k̄. The first term is cut to `rank` channels and the second takes one more.
  // The last is the same for all keys, so only a soft cap needs it.
  View attendNarrowly(const Matrices& m, const Attention& a, const Padding& padding) const {
    const int64_t heads = a.k.heads, width = rank_ + (a.logits.softcap > 0 ? 2 : 1);
    const Points queries{a.q, padding.queries}, keys{a.k, padding.keys};
    const View meanQuery = m.summary(queries, heads).mean, meanKey = m.summary(keys, heads).mean;
    const Factors factors =
        factorise(m, m.moment({keys, {}, meanKey}, heads), m.moment({queries, {}, meanQuery}, heads));

    Attention narrow = a;
    narrow.q = m.zeros(a.q.heads, a.q.rows, width);
    narrow.k = m.zeros(heads, a.k.rows, width);
    const auto addTerm = [&](int64_t channel, const MatrixProduct& term, const View& to, const View& other) {
      m.backend.matrixProduct(term, columnsOf(to, channel, 1));
      m.backend.combine(Op::kAdd, 1, 0, columnsOf(other, channel, 1), nullptr);
    };
    m.backend.matrixProduct({a.q, factors.loadings, true, meanQuery}, columnsOf(narrow.q, 0, rank_));
    m.backend.matrixProduct({a.k, factors.directions, true, meanKey}, columnsOf(narrow.k, 0, rank_));
    addTerm(rank_, {a.k, meanQuery, true, meanKey}, narrow.k, narrow.q);
    if (a.logits.softcap > 0) addTerm(rank_ + 1, {a.q, meanKey, true}, narrow.q, narrow.k);
    return attendFrom(m, narrow.q, narrow).output;
  }

  AttentionOptions options_;
  PaddingOptions padding_;
  int64_t rank_;
  bool overTokens_;
};

const Registration<SVDAttn> registration("SVDAttn", kSharedInputs + 1);

}  // namespace
}  // namespace attnpack
