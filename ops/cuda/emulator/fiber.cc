// swapcontext makes a system call, and a kernel switches at every shuffle. So ucontext only starts a fiber, and the
// compiler's own setjmp and longjmp, which save three registers, do the rest.
#include "ops/cuda/emulator/fiber.h"

#include <sys/mman.h>
#include <ucontext.h>

#include <cstdlib>
#include <new>
#include <utility>

#include "ops/cuda/emulator/sanitizer.h"

namespace emulator {
namespace {

constexpr size_t kStackSize = 256 << 10, kGuardSize = 64 << 10;

Fiber *leaving, *arriving;

char* newStack() {
  void* memory = mmap(nullptr, kGuardSize + kStackSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED || mprotect(memory, kGuardSize, PROT_NONE) != 0) throw std::bad_alloc();
  return static_cast<char*>(memory) + kGuardSize;
}

}  // namespace

void Fiber::restart(void (*entry)()) {
  if (!stack_) {
    static size_t made = 0;
    stack_ = newStack();
    stackSize_ = kStackSize - made++ % 128 * 320;  // Or the tops of all stacks would compete for the same cache sets.
  }
  setAccessible(stack_, stackSize_, true);
  entry_ = entry;
}

void Fiber::switchTo(Fiber& next) {
  if (&next == this) return;
  leaving = this;
  arriving = &next;
  if (__sanitizer_start_switch_fiber) __sanitizer_start_switch_fiber(&fakeStack_, next.stack_, next.stackSize_);
  if (__builtin_setjmp(registers_) == 0) next.resume();
  arriving->arrive();
}

__attribute__((noinline)) void Fiber::resume() {
  if (!entry_) __builtin_longjmp(registers_, 1);
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack = {const_cast<void*>(stack_), 0, stackSize_};
  makecontext(&context, begin, 0);
  setcontext(&context);
  std::abort();
}

// This is also how the host's fiber learns where its stack is.
void Fiber::arrive() {
  if (__sanitizer_finish_switch_fiber) {
    __sanitizer_finish_switch_fiber(fakeStack_, &leaving->stack_, &leaving->stackSize_);
  }
}

void Fiber::begin() {
  arriving->arrive();
  std::exchange(arriving->entry_, nullptr)();
}

}  // namespace emulator
