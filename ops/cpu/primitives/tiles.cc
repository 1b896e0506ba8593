#include "ops/cpu/primitives/tiles.h"

#include <algorithm>
#include <cmath>

namespace attnpack::cpu::ISA {

Matrix readRows(const Rows& rows, float* to, int64_t stride) {
  withElements(rows.type, rows.data, [rows, to, stride](const auto* from) {
    for (int64_t r = 0; r < rows.count; ++r) {
      for (int64_t c = 0; c < rows.columns; c += kLanes) {
        store(to + r * stride + c, load(from + r * rows.stride + c, rows.columns - c));
      }
    }
  });
  return {to, stride};
}

void writeRows(const float* from, int64_t stride, const Rows& rows) {
  withFloats(rows.type, rows.data, [rows, from, stride](auto* to) {
    for (int64_t r = 0; r < rows.count; ++r) {
      for (int64_t c = 0; c < rows.columns; c += kLanes) {
        store(to + r * rows.stride + c, load(from + r * stride + c), rows.columns - c);
      }
    }
  });
}

void readColumns(const Rows& rows, float* lines, float scale, const float* origin) {
  withElements(rows.type, rows.data, [=](const auto* from) {
    for (int64_t r = 0; r < rows.count; r += kLanes) {
      for (int64_t c = 0; c < rows.columns; c += kLanes) {
        const Vec shift = origin ? load(origin + c) : Vec{};
        Vec block[kLanes];
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) {
          block[i] = (load(from + std::min(r + i, rows.count - 1) * rows.stride + c, rows.columns - c) - shift) * scale;
        }
        transpose(block);
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) store(lines + (c + i) * kTile + r, block[i]);
      }
    }
  });
}

void writeColumns(const float* lines, const Rows& rows) {
  withFloats(rows.type, rows.data, [rows, lines](auto* to) {
    for (int64_t r = 0; r < rows.count; r += kLanes) {
      for (int64_t c = 0; c < rows.columns; c += kLanes) {
        Vec block[kLanes];
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) block[i] = load(lines + (c + i) * kTile + r);
        transpose(block);
#pragma GCC unroll 16
        for (int i = 0; i < kLanes; ++i) {
          if (r + i < rows.count) store(to + (r + i) * rows.stride + c, block[i], rows.columns - c);
        }
      }
    }
  });
}

float largestNorm(const Rows& rows) {
  float largest = 0;
  withFloats(rows.type, rows.data, [&](const auto* from) {
    for (int64_t r = 0; r < rows.count; ++r) {
      Vec squares{};
      for (int64_t c = 0; c < rows.columns; c += kLanes) {
        const Vec x = load(from + r * rows.stride + c, rows.columns - c);
        squares += x * x;
      }
      largest = std::max(largest, sumOf(squares));
    }
  });
  return std::sqrt(largest);
}

}  // namespace attnpack::cpu::ISA
