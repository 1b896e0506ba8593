# The drivers and the CPU kernels of the baseline instruction set, under AddressSanitizer and UndefinedBehaviorSanitizer.
cmake_minimum_required(VERSION 3.20)
project(attnpack_fuzz LANGUAGES CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

get_filename_component(root ../.. ABSOLUTE)
file(GLOB kernels CONFIGURE_DEPENDS ${root}/ops/cpu/primitives/*.cc)
file(GLOB_RECURSE drivers CONFIGURE_DEPENDS ${root}/ops/native/*.cc)
set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize=vptr -fno-sanitize-recover=all)
add_compile_options(${sanitizers} -g1)
include_directories(${root})

add_library(attnpack SHARED ${kernels} ${drivers} ${root}/ops/cpu/host.cc library.cc)
target_compile_definitions(attnpack PRIVATE ISA=fuzzed)
# The kernels compile faster as one file. The drivers cannot, but need no optimisation.
set_target_properties(attnpack PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
set_source_files_properties(${kernels} PROPERTIES UNITY_GROUP kernels)
set_source_files_properties(${drivers} PROPERTIES COMPILE_OPTIONS -O0)
target_compile_options(attnpack PRIVATE -Og -fno-math-errno)
target_link_options(attnpack PRIVATE ${sanitizers} LINKER:-z,nodelete)
