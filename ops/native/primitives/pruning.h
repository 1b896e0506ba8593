// Leaving keys or channels out of the products.
#pragma once

#include "ops/native/primitives/channel_groups.h"
#include "ops/native/primitives/forgetting.h"
#include "ops/native/primitives/tokens.h"

namespace attnpack {

class PruningPrimitives {
 public:
  virtual ~PruningPrimitives() = default;

  // Fills `sums`, as Forgetting has them, from [batch or 1, heads or 1, 1, keys].
  virtual void sumLogGates(const View& logGates, const View& sums) = 0;

  // Fills the attention's `firstKeys`. What a query may skip, later ones may too. The bias and mask have one row.
  virtual void findFirstKeys(const Attention& attention, const Margin& margin) = 0;

  // Sorts the channels for each block of queries, by the live ones: int64 [batch, heads, blocks, channels].
  virtual void sortChannels(const Points& queries, const ChannelSorting& sorting, const View& orders) = 0;

  // Fills `to`, which is float32 with a column for each group, from the points at `firstRank` and on, live or not.
  virtual void mergeChannels(const Points& from, int64_t firstRank, const ChannelGroups& groups, Merge merge,
                             const View& to) = 0;

  // Puts float32 rows that are in rank order at their positions, in the entries that have live tokens. The other
  // tokens of those entries get zeros, unless `keepsOthers`.
  virtual void restoreOrder(const View& ranked, const Selection& tokens, bool keepsOthers, const View& to) = 0;
};

}  // namespace attnpack
