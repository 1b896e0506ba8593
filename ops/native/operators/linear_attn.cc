// LinearAttn: checks the inputs of the one primitive that does its work.
#include "ops/native/registry.h"

namespace attnpack {
namespace {

enum Input : size_t { kMask = 3, kKeyLogDecay, kValueLogDecay, kPastState, kInputCount };

bool fits(int64_t size, int64_t full) { return size == 1 || size == full; }
bool divides(int64_t part, int64_t whole) { return whole == 0 || (part > 0 && whole % part == 0); }

View logDecay(const Call& call, Input index, const char* name, const View& output, const View& side) {
  const Tensor tensor = call.input(index, name, {Type::kFloat32, Type::kFloat16});
  if (!tensor.present()) return {};
  const Shape &shape = tensor.shape, full{output.batch, output.heads, side.rows, side.columns};
  if (shape.size() != 4 || !fits(shape[0], full[0]) || !divides(shape[1], full[1]) || !fits(shape[2], full[2]) ||
      !fits(shape[3], full[3])) {
    tensor.rejectShape(describe(full) + ", with any size 1 and any divisor of the heads");
  }
  return View::of(tensor.data, tensor.type, shape[0], shape[1], shape[2], shape[3]);
}

void checkOperands(const Recurrence& r, int64_t batch) {
  const auto require = [](bool holds, const std::string& subject, const char* expected, int64_t size, int64_t found) {
    if (!holds) reject(subject, expected + std::to_string(size), std::to_string(found));
  };
  if (r.q.columns == 0) reject("the channel count of Q", "1 or more", "0");
  require(r.k.columns == r.q.columns, "the channel count of K", "Q's ", r.q.columns, r.k.columns);
  require(r.v.rows == r.k.rows, "the token count of V", "K's ", r.k.rows, r.v.rows);
  for (const auto& [name, x] : {std::pair{std::string("K"), r.k}, {"V", r.v}}) {
    require(divides(x.heads, r.q.heads), "the head count of " + name, "a divisor of Q's ", r.q.heads, x.heads);
    require(fits(x.batch, batch), "the batch size of " + name, "1 or ", batch, x.batch);
  }
}

View keyPadding(const Tensor& mask, int64_t& batch, int64_t keys) {
  if (!mask.present()) return {};
  Shape shape = mask.shape;
  while (shape.size() < 4) shape.insert(shape.begin(), 1);
  if (batch == 1) batch = shape[0];
  if (shape.size() > 4 || !fits(shape[0], batch) || shape[1] != 1 || shape[2] != 1 || !fits(shape[3], keys)) {
    mask.rejectShape("[batch, 1, 1, keys]");
  }
  return View::of(mask.data, mask.type, shape[0], 1, 1, shape[3]);
}

class LinearAttn final : public Driver {
 public:
  explicit LinearAttn(const Attributes& attributes)
      : packed_(attributes.text("packed", "")), reverse_(attributes.flag("reverse", false)) {
    if (packed_.find_first_not_of("qkvo") != std::string::npos) {
      reject("attribute packed", "made of the letters q, k, v and o", '"' + packed_ + '"');
    }
  }

  void run(const Call& call, Backend& backend) const override {
    Recurrence r;
    r.reverse = reverse_;
    r.q = tokens(call.input(0, "Q", {Type::kFloat32, Type::kFloat16}), 'q');
    r.k = tokens(call.input(1, "K", {r.q.type}), 'k');
    r.v = tokens(call.input(2, "V", {r.q.type}), 'v');
    int64_t batch = r.q.batch != 1 ? r.q.batch : r.k.batch != 1 ? r.k.batch : r.v.batch;
    r.mask = keyPadding(call.input(kMask, "mask", {Type::kBool}), batch, r.k.rows);
    checkOperands(r, batch);

    Shape outputShape{batch, r.q.heads, r.q.rows, r.v.columns};
    if (isPacked('o')) std::swap(outputShape[1], outputShape[2]);
    const View& o = r.output = tokens({"O", r.q.type, outputShape, call.output(0, outputShape)}, 'o');
    r.keyLogDecay = logDecay(call, kKeyLogDecay, "key_log_decay", o, r.k);
    r.valueLogDecay = logDecay(call, kValueLogDecay, "value_log_decay", o, r.v);

    const Shape shape{o.batch, o.heads, r.k.columns, r.v.columns};
    const auto stateAt = [&](void* data) {
      return View::of(data, Type::kFloat32, shape[0], shape[1], shape[2], shape[3]);
    };
    if (const Tensor past = call.input(kPastState, "past_state", {Type::kFloat32}); past.present()) {
      if (past.shape != shape) past.rejectShape("[batch, heads, channels, value channels] = " + describe(shape));
      r.past = stateAt(past.data);
    }
    if (call.outputCount() > 1) r.present = stateAt(call.output(1, shape));
    if (o.batch && o.heads && o.columns) backend.recur(r);
  }

 private:
  bool isPacked(char letter) const { return packed_.find(letter) != std::string::npos; }

  View tokens(const Tensor& tensor, char letter) const {
    const Shape& s = tensor.shape;
    const bool packed = isPacked(letter);
    if (s.size() != 4) tensor.rejectShape("of rank 4");
    return View::of(tensor.data, tensor.type, s[0], s[1 + packed], s[2 - packed], s[3], packed);
  }

  std::string packed_;
  bool reverse_;
};

const Registration<LinearAttn> registration("LinearAttn", kInputCount, {Type::kFloat32});

}  // namespace
}  // namespace attnpack
