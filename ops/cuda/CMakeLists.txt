# ATTNPACK_CUDA is "nvcc" for the real library, or "emulator" for the same sources on the host.
file(GLOB_RECURSE kernels CONFIGURE_DEPENDS *.cu)
add_library(attnpack_cuda SHARED backend.cc gpu.cc ${kernels} $<TARGET_OBJECTS:attnpack_drivers>)
# As for the CPU library. Hiding our copy of the CUDA runtime also keeps it apart from ORT's.
target_link_options(attnpack_cuda PRIVATE
  LINKER:-z,nodelete LINKER:--no-undefined LINKER:--version-script=${PROJECT_SOURCE_DIR}/ops/cpu/exports.map)

if(ATTNPACK_CUDA STREQUAL "emulator")
  include(emulator/emulator.cmake)
  return()
endif()

target_sources(attnpack_cuda PRIVATE library.cc)
target_include_directories(attnpack_cuda SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
target_compile_options(attnpack_cuda PRIVATE
  $<$<COMPILE_LANGUAGE:CUDA>:--expt-relaxed-constexpr --extended-lambda>)
set_target_properties(attnpack_cuda PROPERTIES
  CUDA_STANDARD 17
  CUDA_RUNTIME_LIBRARY Static
  CUDA_VISIBILITY_PRESET hidden
  CUDA_COMPILER_LAUNCHER ${PROJECT_SOURCE_DIR}/scripts/cuda/keep-findings.sh)
