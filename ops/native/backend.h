// The primitives that drivers are written in. Each works on a whole batch. Every pointer is device memory, which a
// driver never reads: what depends on the data is passed from one primitive to the next.
#pragma once

#include <initializer_list>
#include <new>

#include "ops/native/view.h"

namespace attnpack {

// Whether the mask value is added to the score, replaces it, or replaces the bias too.
enum class MaskMode { kAdd, kReplace, kOverride };

// How a logit is made from q·k. See docs/operators.md.
struct LogitRules {
  float scale = 1;
  float softcap = 0;
  float maskValue = -kInfinity;
  MaskMode maskMode = MaskMode::kAdd;
  View bias, mask;
};

// Query i may see the keys from i + offset − left to i + offset + right. A negative width is no limit.
struct Window {
  int64_t left = -1, right = -1;
  View offset;  // [batch, 1, 1, 1]; keys − queries if absent
};

// Keys that each stand for several. Bias, mask and window do not apply to them.
struct Landmarks {
  View keys, values;                // [batch, key heads, capacity, channels]
  View logWeights;                  // [batch, key heads, 1, capacity], added to the logits
  const int64_t* counts = nullptr;  // [batch, key heads]: the rows in use
};

// One softmax over keys and landmarks together.
struct Attention {
  View q, k, v, output;
  LogitRules logits;
  bool emptyRowsAreNan = false;
  Window window;
  const bool* seesKeys = nullptr;  // [batch]; every entry does if null
  Landmarks landmarks;
};

// Some of each batch entry's tokens.
struct Selection {
  int64_t* positions = nullptr;  // [batch, capacity], ascending; 0, 1, 2… if null
  int64_t* counts = nullptr;     // [batch]
  int64_t capacity = 0;

  int64_t position(int64_t entry, int64_t rank) const { return positions ? positions[entry * capacity + rank] : rank; }
};

// The selected rows of a tensor.
struct Points {
  View rows;
  Selection selection;
};

struct Padding {
  bool* exact;  // [batch]: the entry needs exact attention
  // The live tokens. An exact entry has none, so the primitives that approximate pass over it.
  Selection keys, queries;
};

// A partition of each head's points.
struct Clusters {
  View centres;     // float32 [batch, heads, capacity, channels]
  int64_t* counts;  // [batch, heads]: the centres in use
  View labels;      // int64 [batch, heads, 1, points], by the point's rank in its selection
};

class Backend {
 public:
  virtual ~Backend() = default;

  // Zeroed scratch memory that lasts until the operator's call ends.
  template <typename T>
  T* array(std::initializer_list<int64_t> shape) {
    return static_cast<T*>(allocate(byteSize(sizeof(T), shape)));
  }
  View tensor(Type type, int64_t batch, int64_t heads, int64_t rows, int64_t columns) {
    return View::of(allocate(byteSize(sizeOf(type), {batch, heads, rows, columns})), type, batch, heads, rows, columns);
  }

  virtual void attend(const Attention& attention) = 0;

  // Finds the live keys from a bias and mask of one row and head. An entry is exact if it has a key that is neither
  // live nor padding, or at most `exactUpTo` live keys. Queries without `positions` of their own are all live.
  virtual void findPadding(const LogitRules& logits, int64_t batch, int64_t exactUpTo, const Padding& padding) = 0;

  // Starts `count` centres at evenly spaced points, in each entry that has any.
  virtual void seedCentres(const Points& points, int64_t count, const Clusters& clusters) = 0;

  // Labels each point with the first centre that minimises (x − c)ᵀ M (x − c). M is the identity if absent.
  virtual void assignNearest(const Points& points, const View& metric, const Clusters& clusters) = 0;

  // Writes the mean of each cluster's points, leaving the row of an empty cluster as it is, and, if `logSizes` is
  // present, the logarithm of its size.
  virtual void segmentMeans(const Points& points, const Clusters& clusters, const View& means,
                            const View& logSizes) = 0;

  // Σ x xᵀ over every ⌈count / samples⌉-th point. Each head of `gram` sums the heads of `points` that share it.
  virtual void gramMatrix(const Points& points, int64_t samples, const View& gram) = 0;

  // The largest ‖x‖, with heads shared likewise. `norms` is [batch, heads, 1, 1].
  virtual void largestNorms(const Points& points, const View& norms) = 0;

  // Splits off outliers and merges close clusters, so that each point is within δ = reach / norms[entry, head] of its
  // centre. Needs capacity for one more centre a point.
  virtual void boundClusters(const Points& points, float reach, const View& norms, const Clusters& clusters) = 0;

 private:
  virtual void* allocate(int64_t bytes) = 0;

  static int64_t byteSize(int64_t bytes, std::initializer_list<int64_t> shape) {
    for (const int64_t size : shape) {
      if (__builtin_mul_overflow(bytes, size, &bytes)) throw std::bad_alloc();
    }
    return bytes;
  }
};

}  // namespace attnpack
