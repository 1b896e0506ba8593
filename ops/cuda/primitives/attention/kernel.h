// Tiled attention with an online softmax, after Dao, "FlashAttention-2", 2023. `Products` gives the arithmetic,
// and `Walk` the keys: a KeyWalk, or a class with the same public members.
//
// A tile of keys takes one step for each panel of its keys and then of its values, so heads may have any width. While
// a step computes on one panel, the next arrives in the other. One barrier a step says both that this step's panel is
// complete and that the last step's is free.
#pragma once

#include "ops/cuda/primitives/attention/logits.h"
#include "ops/cuda/primitives/attention/output.h"
#include "ops/cuda/primitives/attention/share.h"

namespace attnpack::cuda::attention {

// The panels of queries follow it. What is the same for all threads is here too, since registers are scarce.
template <typename Products, typename Walk>
struct SharedMemory {
  union {
    typename Products::KeyPanel panels[2];
    typename Output<Products>::Stage stage;
  };
  QueryTile tile;
  Source<typename Products::Element> querySource, keySource, valueSource;
  float scale;
  QueryTable queries;
  typename Walk::Table keys[2];  // This tile's and the next one's
  typename Products::Weights weights;
};

template <typename Products, typename Walk>
class TileAttention {
 public:
  __device__ TileAttention(const typename Walk::Input& plan, SharedMemory<Products, Walk>& shared, bool keepsQueries)
      : plan_(plan),
        a_(plan.a),
        tile_(shared.tile),
        shared_(shared),
        keepsQueries_(keepsQueries),
        keyPanels_(panelsFor<Element>(a_.q.columns)),
        valuePanels_(panelsFor<Element>(min(Products::kWidth, int(a_.output.columns) - firstChannel()))),
        walk_(plan, shared.tile) {}

  __device__ void run() {
    tile_.describe(a_, shared_.queries);
    __syncthreads();
    for (Phase phase = walk_.firstPhase(); phase != Phase::kDone; phase = walk_.nextPhase()) {
      walk_.start(phase, shared_.queries, phase == Phase::kDeferredKeys ? leastTop() : 0);
      absorbPhase();
    }
    Output<Products>(plan_, tile_, shared_.queries).write(products_, softmax_, shared_.stage);
  }

 private:
  using Element = typename Products::Element;
  using QueryPanel = typename Products::QueryPanel;
  using Table = typename Walk::Table;
  static constexpr int kPanelColumns = QueryPanel::kColumns;

  __device__ static int firstChannel() { return sliceIndex() * Products::kWidth; }

  // A warp without rows only helps to fetch.
  __device__ bool hasRows() const { return Products::firstRowOfWarp() < tile_.rows; }

  // If so, the high parts take their steps, and then the low parts.
  __device__ bool isSplit() const { return sizeof(Element) < sizeof(float) && walk_.phase() == Phase::kLandmarks; }

  __device__ float leastTop() const {
    float least = kInfinity;
#pragma unroll
    for (const float top : softmax_.top) least = fminf(least, top);
    return blockReduce(hasRows() ? least : kInfinity, Min{});
  }

  __device__ Source<Element> sourceOf(const View& tokens, const View& landmarks, const SplitRows& split) const {
    const View& view = isSplit() ? split.parts : walk_.phase() == Phase::kLandmarks ? landmarks : tokens;
    return {view, tile_.entry, int(sharedHead(view, tile_.head, a_.q.heads))};
  }

  __device__ float scaleOf(const SplitRows& split) const {
    return isSplit() ? *split.scales.at<float>(tile_.entry, sharedHead(split.scales, tile_.head, a_.q.heads)) : 1;
  }

  __device__ void absorbPhase() {
    KeyTile tile = walk_.advance(shared_.keys[0]);
    if (tile.keys == 0) return;
    if (threadIdx.x == 0) {
      shared_.querySource = {a_.q, tile_.entry, 0};
      shared_.keySource = sourceOf(a_.k, a_.landmarks.keys, plan_.landmarkKeys);
      shared_.valueSource = sourceOf(a_.v, a_.landmarks.values, plan_.landmarkValues);
      shared_.scale = a_.logits.scale * scaleOf(plan_.landmarkKeys);
    }
    const int keySteps = keyPanels_ << isSplit(), valueSteps = valuePanels_ << isSplit();
    __syncthreads();
    fetchKeys(shared_.keys[0], 0);

    for (int turn = 0; tile.keys > 0; turn ^= 1) {
      const Table& table = shared_.keys[turn];
      Products::forEachLogit([&](int i, int j) { products_.logits[i][j] = 0; });
#pragma unroll 1
      for (int step = 0; step < keySteps; ++step) {
        beginStep();
        step + 1 < keySteps ? fetchKeys(table, step + 1) : fetchValues(table, 0);
        if (hasRows()) score(step);
      }
      hasQueries_ = keepsQueries_;

      const KeyTile next = walk_.advance(shared_.keys[turn ^ 1]);
      if (hasRows()) {
        Logits<Products>{a_, tile_, shared_.queries, table, products_}.finish(walk_, tile, shared_.scale);
        table.hidePairs(products_);
        softmax_.weigh(products_);
      }
      products_.keepWeights(shared_.weights);

#pragma unroll 1
      for (int step = 0; step < valueSteps; ++step) {
        beginStep();
        if (step + 1 < valueSteps) {
          fetchValues(table, step + 1);
        } else if (next.keys > 0) {
          fetchKeys(shared_.keys[turn ^ 1], 0);
        }
        if (hasRows()) accumulate(panelAt(step, valuePanels_), tile.keys);
      }
      tile = next;
    }

    if (!isSplit()) return;
    const float valueScale = scaleOf(plan_.landmarkValues);  // Landmarks come first, so it applies to all there is.
#pragma unroll
    for (int i = 0; i < Products::kOwnRows; ++i) products_.scaleOutputs(i, valueScale);
  }

  __device__ void beginStep() {
    finishCopies();
    current_ ^= 1;
  }

  __device__ static int panelAt(int step, int panels) { return step < panels ? step : step - panels; }

  __device__ QueryPanel& queryPanel(int panel, int buffer) const {
    return reinterpret_cast<QueryPanel*>(&shared_ + 1)[keepsQueries_ ? panel : buffer];
  }

  __device__ void fetch(const Source<Element> source, const int* positions, int firstColumn) const {
    shared_.panels[current_ ^ 1].fetch(source, firstColumn, [&](int row) {
      return positions[row] == kNoKey ? -1 : positions[row] * source.rowStride;
    });
  }

  __device__ void fetchKeys(const Table& table, int step) const {
    fetch(shared_.keySource, table.position, step * kPanelColumns);
    if (hasQueries_ || (keepsQueries_ && step >= keyPanels_)) return;
    const int panel = panelAt(step, keyPanels_);
    queryPanel(panel, current_ ^ 1).fetch(shared_.querySource, panel * kPanelColumns, [&](int row) {
      return shared_.queries.head[row] * a_.q.headStride + shared_.queries.position[row] * a_.q.rowStride;
    });
  }

  __device__ void fetchValues(const Table& table, int step) const {
    const int part = step < valuePanels_ ? 0 : shared_.valueSource.columns / 2;
    fetch(shared_.valueSource, table.valuePositions(),
          part + firstChannel() + panelAt(step, valuePanels_) * kPanelColumns);
  }

  __device__ void score(int step) {
    const int panel = panelAt(step, keyPanels_);
    const int channels = min(kPanelColumns, int(a_.q.columns) - panel * kPanelColumns);
    products_.score(queryPanel(panel, current_), shared_.panels[current_], channels);
  }

  // Registers cannot be indexed, so each panel has its own code.
  template <int kPanel = 0>
  __device__ void accumulate(int panel, int keys) {
    if constexpr ((kPanel + 1) * kPanelColumns < Products::kWidth) {
      if (panel > kPanel) return accumulate<kPanel + 1>(panel, keys);
    }
    products_.template accumulate<kPanel>(shared_.weights, shared_.panels[current_], keys);
  }

  const Plan& plan_;
  const Attention& a_;
  const QueryTile& tile_;
  SharedMemory<Products, Walk>& shared_;
  const bool keepsQueries_;
  const int keyPanels_, valuePanels_;

  Walk walk_;
  Products products_;
  Softmax<Products> softmax_;
  int current_ = 0;  // The panel that this step computes on
  bool hasQueries_ = false;
};

template <typename Products, typename Walk>
__global__ void __launch_bounds__(kThreads, Products::kBlocksAMultiprocessor)
    attendTile(const __grid_constant__ typename Walk::Input plan, bool keepsQueries) {
  auto& shared = *dynamicShared<SharedMemory<Products, Walk>>();
  if (threadIdx.x == 0) shared.tile = QueryTile(plan);
  __syncthreads();
  if (Walk::writes(shared.tile)) TileAttention<Products, Walk>(plan, shared, keepsQueries).run();
}

template <typename Products, typename Walk = KeyWalk>
void launchAttention(const Gpu& gpu, const typename Walk::Input& plan) {
  // Queries that are too wide to stay in shared memory are fetched again with each panel of keys.
  constexpr int kMostKeptPanels = 4, kStreamedPanels = 2, kStaticBytes = 256;
  const auto bytesWith = [](int panels) {
    return int(sizeof(SharedMemory<Products, Walk>) + panels * sizeof(typename Products::QueryPanel));
  };
  const View& output = plan.a.output;
  const Tiling& tiling = plan.tiling;
  const int panels = panelsFor<typename Products::Element>(plan.a.q.columns);
  const bool keepsQueries = panels <= kMostKeptPanels && bytesWith(panels) + kStaticBytes <= gpu.sharedLimit();
  const Extent grid(output.batch * output.heads / tiling.heads * tiling.tiles, tiling.spans,
                    ceilDiv(output.columns, Products::kWidth));
  gpu.launch(attendTile<Products, Walk>, grid, kThreads, bytesWith(keepsQueries ? panels : kStreamedPanels), plan,
             keepsQueries);
}

}  // namespace attnpack::cuda::attention
