// Stacks that take turns on one thread of the host.
#pragma once

#include <cstddef>

namespace emulator {

class Fiber {
 public:
  Fiber() = default;  // Stands for the host's own stack.
  Fiber(const Fiber&) = delete;

  // Gives the fiber a stack, or empties the one that it has. Its next turn calls `entry`, which must not return.
  void restart(void (*entry)());

  // Called on this fiber. Returns when another one switches back.
  void switchTo(Fiber& next);

 private:
  static void begin();
  [[noreturn]] void resume();
  void arrive();

  void* registers_[5] = {};
  void (*entry_)() = nullptr;  // Until its first turn
  const void* stack_ = nullptr;
  size_t stackSize_ = 0;
  void* fakeStack_ = nullptr;
};

}  // namespace emulator
