#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/native/primitives/cache.h"

namespace attnpack::cpu::ISA {

// Copies rows, normed and then turned by their positions. Both views hold the batch entries from `firstEntry` on.
void prepareRows(const Host& host, const CachedAttention& attention, const Norm& norm, int64_t firstEntry,
                 const View& from, const View& to);

class CpuCache : public virtual CachePrimitives, protected virtual OnHost {
 public:
  void attendWithCache(const CachedAttention& attention) override;
};

}  // namespace attnpack::cpu::ISA
