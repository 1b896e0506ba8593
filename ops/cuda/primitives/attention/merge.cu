// Joins what the spans of keys found, in a fixed order.
#include "ops/cuda/elements.h"
#include "ops/cuda/for_each.h"
#include "ops/cuda/primitives/attention/plan.h"
#include "ops/cuda/softmax_shift.h"
#include "ops/cuda/tensor_cores.h"

namespace attnpack::cuda::attention {

void mergeSpans(const Gpu& gpu, const Plan& plan) {
  const View output = plan.a.output, logSums = plan.a.logSums;
  const Partials partials = plan.partials;
  const int spans = plan.tiling.spans;
  const float ifEmpty = plan.a.emptyRowsAreNan ? std::numeric_limits<float>::quiet_NaN() : 0;

  // A thread for each element. Those of a row read the same tops and sums, which a warp gets as one broadcast.
  forEach(gpu, output.batch * output.heads * output.rows * output.columns, [=] __device__(int64_t index) {
    const int64_t column = index % output.columns, line = index / output.columns, row = line % output.rows;
    const int64_t entry = line / output.rows / output.heads, head = line / output.rows % output.heads;
    const auto* softmaxes = partials.softmaxes.at<const Pack<float, 2>>(entry, head, row * spans);
    const float* parts = partials.outputs.at<float>(entry, head, row * spans, column);

    float top = -kInfinity, sum = 0, weighted = 0;
    for (int span = 0; span < spans; ++span) top = fmaxf(top, softmaxes[span].at[0]);
    for (int span = 0; span < spans; ++span) {
      const float weight = expf(softmaxes[span].at[0] - softmaxShift(top)) * softmaxes[span].at[1];
      sum += weight;
      weighted += weight * parts[span * output.columns];
    }
    rowOf(output, entry, head, row).set(column, sum == 0 ? ifEmpty : weighted / sum);
    if (column == 0 && logSums.present()) *logSums.at<float>(entry, head, row) = top + logf(sum);
  });
}

}  // namespace attnpack::cuda::attention
