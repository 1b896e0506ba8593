// Writes a tile's results. They pass through shared memory, so that each store of a warp covers whole rows.
#pragma once

#include "ops/cuda/primitives/attention/panels.h"
#include "ops/cuda/primitives/attention/query_tile.h"
#include "ops/cuda/primitives/attention/softmax.h"

namespace attnpack::cuda::attention {

// 64 floats of each row. Rows start 8 banks apart, so four rows can each pass 8 neighbours at once without conflict.
template <int kRows>
struct alignas(kCopyBytes) FloatTile {
  static constexpr int kColumns = 64;

  float at[kRows][kColumns + 8];
};

template <typename Products>
class Output {
 public:
  using Stage = FloatTile<Products::kRows>;

  __device__ Output(const Plan& plan, const QueryTile& tile, const QueryTable& queries)
      : plan_(plan), tile_(tile), queries_(queries), isPartial_(plan.tiling.spans > 1) {}

  __device__ void write(Products& products, Softmax<Products>& softmax, Stage& stage) const {
    const bool isNanIfEmpty = plan_.a.emptyRowsAreNan && !tile_.seesLists && !isPartial_;
    softmax.finish(products, isNanIfEmpty ? std::numeric_limits<float>::quiet_NaN() : 0);
    if (sliceIndex() == 0 && laneIndex() % Products::kRowLanes == 0) writeSums(softmax);

    constexpr int kOwn = Stage::kColumns / Products::kRowLanes, kRun = Products::kOutputRun;
#pragma unroll
    for (int part = 0; part < Products::kWidth / Stage::kColumns; ++part) {
      __syncthreads();  // The stage's memory is still being read.
#pragma unroll
      for (int i = 0; i < Products::kOwnRows; ++i) {
#pragma unroll
        for (int c = 0; c < kOwn; c += kRun) {
          Pack<float, kRun> run;
#pragma unroll
          for (int k = 0; k < kRun; ++k) run.at[k] = products.outputs[i][part * kOwn + c + k];
          Pack<float, kRun>::of(&stage.at[Products::row(i)][Products::channel(c)]) = run;
        }
      }
      __syncthreads();
      writeStage(stage, sliceIndex() * Products::kWidth + part * Stage::kColumns);
    }
  }

 private:
  static constexpr int kStoreColumns = 4, kThreadsARow = Stage::kColumns / kStoreColumns;
  using Floats = Pack<float, kStoreColumns>;

  __device__ Row rowIn(const View& view, int row) const {
    const int64_t position = queries_.position[row];
    return rowOf(view, tile_.entry, queries_.head[row], position * plan_.tiling.spans + spanIndex());
  }

  __device__ void writeSums(const Softmax<Products>& softmax) const {
#pragma unroll
    for (int i = 0; i < Products::kOwnRows; ++i) {
      const int row = Products::row(i);
      if (row >= tile_.rows) continue;
      if (isPartial_) {
        float* to = static_cast<float*>(rowIn(plan_.partials.softmaxes, row).data);
        Pack<float, 2>::of(to) = {{softmax.top[i], softmax.sum[i]}};
      } else if (plan_.a.logSums.present()) {
        rowIn(plan_.a.logSums, row).set(0, softmax.top[i] + logf(softmax.sum[i]));
      }
    }
  }

  __device__ void writeStage(const Stage& stage, int firstColumn) const {
    const View& view = isPartial_ ? plan_.partials.outputs : plan_.a.output;
    const int staged = threadIdx.x % kThreadsARow * kStoreColumns, column = firstColumn + staged;
    const int count = min(kStoreColumns, int(view.columns) - column);
    if (count <= 0) return;

    float gain = 1;
    Floats shift{};
    if (const BlockLists& lists = plan_.a.lists; lists.gains.present() && tile_.block != QueryTile::kNotLive) {
      gain = *lists.gains.at<float>(tile_.entry, tile_.head, tile_.block);
      const float* shifts = lists.shifts.at<float>(tile_.entry, tile_.head, tile_.block, column);
#pragma unroll
      for (int k = 0; k < kStoreColumns; ++k) shift.at[k] = k < count ? shifts[k] : 0;
    }

    const bool storesAtOnce = isAligned(view, kStoreColumns);
#pragma unroll 1
    for (int row = threadIdx.x / kThreadsARow; row < tile_.rows; row += kThreads / kThreadsARow) {
      Floats x = Floats::of(&stage.at[row][staged]);
#pragma unroll
      for (int k = 0; k < kStoreColumns; ++k) x.at[k] = fmaf(gain, x.at[k], shift.at[k]);
      const Row to = rowIn(view, row);
      if (!storesAtOnce) {
#pragma unroll
        for (int k = 0; k < kStoreColumns; ++k) {
          if (k < count) to.set(column + k, x.at[k]);
        }
      } else if (to.isHalf) {
        static_cast<Pack<uint32_t, 2>*>(to.data)[column / kStoreColumns] = {
            {roundToHalves(x.at[0], x.at[1]), roundToHalves(x.at[2], x.at[3])}};
      } else {
        static_cast<Floats*>(to.data)[column / kStoreColumns] = x;
      }
    }
  }

  const Plan& plan_;
  const QueryTile& tile_;
  const QueryTable& queries_;
  const bool isPartial_;
};

}  // namespace attnpack::cuda::attention
