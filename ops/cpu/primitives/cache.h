#pragma once

#include "ops/cpu/primitives/on_host.h"
#include "ops/native/primitives/cache.h"

namespace attnpack::cpu::ISA {

// Copies rows, turning them by their positions. Both views hold the batch entries from `firstEntry` on.
void rotateRows(const Host& host, const CachedAttention& attention, int64_t firstEntry, const View& from,
                const View& to);

class CpuCache : public virtual CachePrimitives, protected virtual OnHost {
 public:
  void attendWithCache(const CachedAttention& attention) override;
};

}  // namespace attnpack::cpu::ISA
