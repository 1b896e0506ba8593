// Runs the threads of one block.
#pragma once

#include <string>
#include <vector>

namespace emulator {

// A kernel with its arguments.
struct Work {
  void (*run)(const void* arguments);
  const void* arguments;
};

// Runs the block that blockIdx and blockDim describe. `order` lists its threads. Gives what went wrong, if anything.
std::string runBlock(Work work, const std::vector<int>& order);

}  // namespace emulator
