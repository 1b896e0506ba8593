// Each thread is a fiber, and runs until it has to wait. A warp that can go on does so before any other, so warps
// drift as far apart as their barriers let them, and a missing barrier changes the result.
#include "ops/cuda/emulator/block.h"

#include <cstdlib>

#include "ops/cuda/emulator/fiber.h"
#include "ops/cuda/emulator/memory.h"
#include "ops/cuda/emulator/threads.h"

dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {
namespace {

constexpr int kMostThreads = 1024;

struct alignas(16) Values {
  char bytes[warpSize * kLargestExchange];
};

struct Thread {
  Fiber fiber;
  dim3 index;
  // Of the exchange that it waits at
  unsigned mask;
  const void* value;
  size_t size;
  Exchange received;
};

struct Warp {
  unsigned running, waiting;
  std::vector<int> order;
};

struct Barrier {
  int arrived = 0, votes = 0;
  const char* file = nullptr;
  int line = 0;

  std::string place() const { return std::string(file) + ':' + std::to_string(line); }
};

Fiber host;
Thread threads[kMostThreads];
Warp warps[kMostThreads / warpSize];
// An exchange among part of a warp may finish while the values of another are still unread, so it gets copies.
Values ofWarp[kMostThreads / warpSize], ofThread[kMostThreads];
int started = 0;  // The threads whose fibers are ready for a kernel

Work work;
const std::vector<int>* order;
std::vector<int> ready;  // The last goes first.
int current, running, lastVotes;
Barrier pending;
std::string error;

unsigned bit(int thread) { return 1u << thread % warpSize; }

void yield(Fiber& from) {
  if (ready.empty()) return from.switchTo(host);
  current = ready.back();
  ready.pop_back();
  threadIdx = threads[current].index;
  from.switchTo(threads[current].fiber);
}

void copyValue(char* to, const void* from, size_t size) {
  // Nearly all are shuffles of one register, for which a call costs more than the copy.
  size == 4 ? std::memcpy(to, from, 4) : std::memcpy(to, from, size);
}

// Completes the exchange that `thread` waits at, if all its partners have come.
void tryExchange(int thread) {
  Warp& warp = warps[thread / warpSize];
  const unsigned mask = threads[thread].mask, lanes = mask & warp.running;
  const size_t size = threads[thread].size;
  if (lanes & ~warp.waiting) return;
  for (const int other : warp.order) {
    if (lanes & bit(other) && (threads[other].mask != mask || threads[other].size != size)) return;
  }
  const auto gather = [&](Values& values) {
    if (lanes != ~0u) poison(values.bytes, warpSize * size);
    for (const int other : warp.order) {
      if (lanes & bit(other)) copyValue(values.bytes + other % warpSize * size, threads[other].value, size);
    }
    return values.bytes;
  };
  const void* common = lanes == warp.running ? gather(ofWarp[thread / warpSize]) : nullptr;
  for (auto other = warp.order.rbegin(); other != warp.order.rend(); ++other) {
    if (!(lanes & bit(*other))) continue;
    threads[*other].received = {common ? common : gather(ofThread[*other]), lanes};
    ready.push_back(*other);
  }
  warp.waiting &= ~lanes;
}

void runThreads() {
  for (;;) {
    work.run(work.arguments);
    --running;
    Warp& warp = warps[current / warpSize];
    warp.running &= ~bit(current);
    for (size_t i = 0; warp.waiting && i < warp.order.size(); ++i) {
      if (warp.waiting & bit(warp.order[i])) tryExchange(warp.order[i]);
    }
    yield(threads[current].fiber);
  }
}

}  // namespace

int threadIndex() { return current; }

void fail(const char* message) {
  error = message;
  threads[current].fiber.switchTo(host);
  std::abort();
}

int barrier(bool vote, const char* file, int line) {
  if (pending.arrived > 0 && (line != pending.line || (file != pending.file && std::strcmp(file, pending.file)))) {
    fail(("divergent barrier: threads wait at " + pending.place() + " and at line " + std::to_string(line)).c_str());
  }
  pending = {pending.arrived + 1, pending.votes + vote, file, line};
  if (pending.arrived == static_cast<int>(order->size())) {
    lastVotes = pending.votes;
    pending = {};
    ready.assign(order->rbegin(), order->rend());
  }
  yield(threads[current].fiber);
  return lastVotes;
}

Exchange exchange(unsigned mask, const void* value, size_t size) {
  if (!(mask & bit(current))) fail("a lane is missing from its own mask");
  Thread& thread = threads[current];
  thread.mask = mask;
  thread.value = value;
  thread.size = size;
  warps[current / warpSize].waiting |= bit(current);
  tryExchange(current);
  yield(thread.fiber);
  return thread.received;
}

std::string runBlock(Work kernel, const std::vector<int>& threadOrder) {
  work = kernel;
  order = &threadOrder;
  running = static_cast<int>(order->size());
  pending = {};
  error.clear();
  for (; started < running; ++started) threads[started].fiber.restart(runThreads);
  for (Warp& warp : warps) {
    warp.running = warp.waiting = 0;
    warp.order.clear();
  }
  for (const int thread : *order) {
    threads[thread].index = {thread % blockDim.x, thread / blockDim.x % blockDim.y, thread / blockDim.x / blockDim.y};
    warps[thread / warpSize].running |= bit(thread);
    warps[thread / warpSize].order.push_back(thread);
  }
  ready.assign(order->rbegin(), order->rend());
  yield(host);

  if (running == 0) return {};
  started = 0;  // Their stacks are still inside the kernel.
  if (!error.empty()) return error;
  if (pending.arrived > 0) return "divergent barrier: not every thread comes to " + pending.place();
  return "divergent warp: not every lane of a mask comes to the same shuffle or vote";
}

}  // namespace emulator
