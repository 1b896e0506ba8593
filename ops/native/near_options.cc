#include "ops/native/near_options.h"

namespace attnpack {
namespace {

constexpr int64_t kMostTokens = std::numeric_limits<int32_t>::max();

}  // namespace

NearOptions NearOptions::windowOf(const Attributes& attributes) {
  NearOptions options;
  options.window = attributes.integer("window", 0, 0, kMostTokens);
  options.permitsInt8 = attributes.choice("precision", {"float32", "int8"}) == "int8";
  return options;
}

NearOptions NearOptions::of(const Attributes& attributes) {
  NearOptions options = windowOf(attributes);
  options.sink = attributes.integer("sink", 0, 0, kMostTokens);
  options.threshold = attributes.number("threshold", 0, "0 or more", [](float x) { return x >= 0 && x < kInfinity; });
  return options;
}

void NearOptions::attend(Backend& backend, Attention a, const Padding& padding, const Landmarks& groups,
                         const View& labels) const {
  a.seesKeys = padding.exact;
  a.landmarks = groups;
  if (!any()) return backend.attend(a);

  NearField near{inOrder(padding.queries, a.output.batch, kNearBlock), padding.keys};
  near.window = window;
  near.sink = sink;
  near.threshold = threshold;
  near.labels = labels;
  a.permitsInt8 = permitsInt8;
  backend.attendNear(a, near);
}

}  // namespace attnpack
