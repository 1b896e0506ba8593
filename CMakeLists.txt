cmake_minimum_required(VERSION 3.20)
project(attnpack LANGUAGES CXX)
if(ATTNPACK_CUDA STREQUAL "nvcc")
  enable_language(CUDA)
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR (WIN32 AND NOT MSVC))
  message(FATAL_ERROR "The kernels need the vector extensions of GCC or Clang. On Windows, use clang-cl.")
endif()

# A user's compiler may be newer than ours, and warn of more.
option(ATTNPACK_WERROR "Treat warnings as errors" $ENV{ATTNPACK_WERROR})
if(MSVC)
  add_compile_options(/W4)
  add_compile_definitions(NOMINMAX _CRT_SECURE_NO_WARNINGS)
  # __builtin_cpu_supports needs Clang's runtime, which only Clang's own driver would link.
  execute_process(
    COMMAND ${CMAKE_CXX_COMPILER} /clang:--rtlib=compiler-rt /clang:-print-libgcc-file-name
    OUTPUT_VARIABLE builtins
    OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  file(TO_CMAKE_PATH "${builtins}" builtins)
  link_libraries("${builtins}")
else()
  add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra>")
endif()
if(ATTNPACK_WERROR)
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Werror> $<$<COMPILE_LANGUAGE:CUDA>:--Werror=all-warnings>)
endif()

include_directories(${PROJECT_SOURCE_DIR})
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_SOURCE_DIR}/build/native CACHE PATH "Where the libraries go")
if(WIN32)
  # Given a generator expression, Visual Studio adds no folder for the configuration. A DLL counts as a runtime file.
  set(CMAKE_LIBRARY_OUTPUT_DIRECTORY $<1:${CMAKE_LIBRARY_OUTPUT_DIRECTORY}>)
  set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_LIBRARY_OUTPUT_DIRECTORY})
endif()

add_subdirectory(ops/native)
# The CUDA library and its emulation each have a build folder of their own.
if(ATTNPACK_CUDA)
  add_subdirectory(ops/cuda)
else()
  add_subdirectory(ops/cpu)
  add_subdirectory(runtime/node/addon)
endif()
