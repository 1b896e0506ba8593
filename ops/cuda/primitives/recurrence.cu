// The recurrence in chunks that run side by side. A first walk finds what each chunk adds to the state, a scan over the
// chunks turns that into the state before each, and a second walk starts from there and makes the outputs.
#include "ops/cuda/primitives/planes.h"
#include "ops/cuda/primitives/recurrence.h"

namespace attnpack::cuda {
namespace {

constexpr int kStagedSteps = 16, kMostColumns = 128;

struct Chunks {
  int64_t size, count;
  View states;  // float32 [batch, heads, count · channels, value channels]
};

// One head of a view, which broadcasts to `width` columns. A negative row and a column past the width give 0.
struct Reader {
  Row first;
  int64_t rowStride, width;
  bool isWide;

  __device__ float operator()(int64_t row, int64_t column) const {
    return row < 0 || column >= width ? 0 : first[row * rowStride + (isWide ? column : 0)];
  }
};

// An absent view is zero throughout.
__device__ Reader readerOf(const Plane& plane, const View& view, int64_t width) {
  if (!view.present()) return {};
  return {plane.row(view), view.rowStride, width, view.columns > 1};
}

// A thread holds kRows of one column of the state in registers, and steps them through the chunk; then the next kRows.
// Meanwhile `sums` collects the output, which is left out if that is absent.
template <int kRows>
__global__ void __launch_bounds__(kMostColumns) walkChunks(Recurrence r, Chunks chunks, View sums) {
  alignas(16) __shared__ float queries[kStagedSteps][kRows], keys[kStagedSteps][kRows], lambdas[kStagedSteps][kRows];
  const int64_t channels = r.k.columns, columns = r.v.columns, slices = ceilDiv(columns, blockDim.x);
  const int64_t column = blockIdx.x % slices * blockDim.x + threadIdx.x, chunk = blockIdx.x / slices % chunks.count;
  const int64_t plane = blockIdx.x / slices / chunks.count, heads = r.output.heads;
  const Plane at{plane / heads, plane % heads, heads};
  const int64_t begin = chunk * chunks.size, end = min(begin + chunks.size, r.steps());
  const Reader q = readerOf(at, r.q, channels), k = readerOf(at, r.k, channels), v = readerOf(at, r.v, columns);
  const Reader keyLogs = readerOf(at, r.keyLogDecay, channels), valueLogs = readerOf(at, r.valueLogDecay, columns);
  const Reader sumsSoFar = readerOf(at, sums, columns);

  for (int64_t top = 0; top < channels; top += kRows) {
    const auto stateAt = [&](int i) {
      return chunks.states.at<float>(at.entry, at.head, chunk * channels + top + i, column);
    };
    const int64_t rows = column < columns ? channels - top : 0;
    float state[kRows];
#pragma unroll
    for (int i = 0; i < kRows; ++i) state[i] = i < rows ? *stateAt(i) : 0;

    struct Token {
      float value, logGamma, sum;
    };
    const auto tokenAt = [&](int64_t step) {
      if (step >= end) return Token{};
      const int64_t key = r.keyAt(at.entry, step);
      return Token{v(key, column), valueLogs(key, column), sumsSoFar(top ? r.queryAt(step) : -1, column)};
    };
    Token next = tokenAt(begin);

    for (int64_t first = begin; first < end; first += kStagedSteps) {
      __syncthreads();
      for (int item = threadIdx.x; item < kStagedSteps * kRows; item += blockDim.x) {
        const int t = item / kRows, i = item % kRows;
        const int64_t key = r.keyAt(at.entry, first + t);
        queries[t][i] = q(sums.present() ? r.queryAt(first + t) : -1, top + i);
        keys[t][i] = k(key, top + i);
        lambdas[t][i] = expf(keyLogs(key, top + i));
      }
      __syncthreads();
      for (int t = 0; t < kStagedSteps && first + t < end; ++t) {
        const Token token = next;
        next = tokenAt(first + t + 1);  // The arithmetic hides these loads.
        if (r.keyLogDecay.present() || r.valueLogDecay.present()) {
          const float gamma = expf(token.logGamma);
#pragma unroll
          for (int i = 0; i < kRows; ++i) state[i] = state[i] * lambdas[t][i] * gamma;
        }
#pragma unroll
        for (int i = 0; i < kRows; ++i) state[i] += keys[t][i] * token.value;

        const int64_t query = r.queryAt(first + t);
        if (!sums.present() || query < 0 || column >= columns) continue;
        float sum = token.sum;
#pragma unroll
        for (int i = 0; i < kRows; ++i) sum += queries[t][i] * state[i];
        rowOf(top + kRows < channels ? sums : r.output, at.entry, at.head, query).set(column, sum);
      }
    }
#pragma unroll
    for (int i = 0; i < kRows; ++i) {
      if (i < rows) *stateAt(i) = state[i];
    }
  }
}

void walk(const Gpu& gpu, const Recurrence& r, const Chunks& chunks, const View& sums) {
  const View& o = r.output;
  const int64_t slices = ceilDiv(o.columns, kMostColumns), threads = ceilDiv(o.columns, slices * kWarp) * kWarp;
  const auto kernel = r.k.columns <= 4 ? walkChunks<4> : r.k.columns <= 32 ? walkChunks<32> : walkChunks<64>;
  const int64_t blocks = o.batch * o.heads * chunks.count * ceilDiv(o.columns, threads);
  gpu.launch(kernel, blocks, static_cast<unsigned>(threads), 0, r, chunks, sums);
}

// The sum of each chunk's log decays, as a row.
View chunkLogDecays(Gpu& gpu, const Recurrence& r, const Chunks& chunks, const View& logs) {
  if (!logs.present()) return {};
  const View totals = zerosFor(gpu, {r.output, chunks.count, logs.columns});
  forEachCell(gpu, totals, [=] __device__(Plane at, int64_t chunk, int64_t column) {
    const Reader logAt = readerOf(at, logs, logs.columns);
    float sum = 0;
    for (int64_t step = chunk * chunks.size; step < (chunk + 1) * chunks.size; ++step) {
      sum += logAt(r.keyAt(at.entry, step), column);
    }
    *totals.at<float>(at.entry, at.head, chunk, column) = sum;
  });
  return totals;
}

// Replaces what each chunk adds by the state before it, and puts the state after them all in `last`.
void scanChunks(const Gpu& gpu, const View& past, const Chunks& chunks, const View& keyLogs, const View& valueLogs,
                const View& last) {
  forEachCell(gpu, last, [=] __device__(Plane at, int64_t row, int64_t column) {
    const Reader ofKeys = readerOf(at, keyLogs, last.rows), ofValues = readerOf(at, valueLogs, last.columns);
    float state = readerOf(at, past, last.columns)(row, column);
    for (int64_t chunk = 0; chunk < chunks.count; ++chunk) {
      float* place = chunks.states.at<float>(at.entry, at.head, chunk * last.rows + row, column);
      const float added = *place;
      *place = state;
      state = state * expf(ofKeys(chunk, row) + ofValues(chunk, column)) + added;
    }
    *last.at<float>(at.entry, at.head, row, column) = state;
  });
}

}  // namespace

void CudaRecurrence::recur(const Recurrence& r) {
  Gpu gpu = newGpu();
  const View& o = r.output;
  const int64_t channels = r.k.columns;
  // Long enough that the chunks' states are no larger than the queries or the output.
  const int64_t size = ceilDiv(std::min(channels, o.columns), 64) * 64, count = ceilDiv(r.steps(), size);
  const View last = r.present.present() ? r.present : zerosFor(gpu, {o, channels, o.columns});
  const View sums = o.type == Type::kFloat32 ? o : zerosFor(gpu, o);
  if (count <= 1) {
    scanChunks(gpu, r.past, {}, {}, {}, last);
    return walk(gpu, r, {size, count, last}, sums);
  }
  const Chunks chunks{size, count, zerosFor(gpu, {o, count * channels, o.columns})};
  walk(gpu, r, chunks, {});
  scanChunks(gpu, r.past, chunks, chunkLogDecays(gpu, r, chunks, r.keyLogDecay),
             chunkLogDecays(gpu, r, chunks, r.valueLogDecay), last);
  walk(gpu, r, chunks, sums);
}

}  // namespace attnpack::cuda
