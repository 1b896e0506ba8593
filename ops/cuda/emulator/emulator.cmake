# Has the C++ compiler build attnpack_cuda against the emulator, with sanitizers unless ATTNPACK_SANITIZE is off.
set(here ${CMAKE_CURRENT_LIST_DIR})
if(ATTNPACK_SANITIZE)
  set(sanitizers -fsanitize=address,alignment,bounds,signed-integer-overflow -fno-sanitize-recover=all -g1)
endif()

# The emulator itself is not instrumented: it works on stacks and memory that it has closed to everything else.
add_library(attnpack_emulator STATIC ${here}/block.cc ${here}/fiber.cc ${here}/memory.cc ${here}/runtime.cc)
target_compile_options(attnpack_emulator PRIVATE -O2)
set_source_files_properties(${here}/fiber.cc PROPERTIES COMPILE_OPTIONS -fcf-protection=none)
target_include_directories(attnpack_emulator PUBLIC ${here}/include)
target_compile_options(attnpack_emulator INTERFACE ${sanitizers} -Wno-unknown-pragmas)
target_link_options(attnpack_emulator INTERFACE ${sanitizers} LINKER:-T,${here}/shared_memory.ld)

# Host code is instrumented too, so that it cannot touch device memory.
target_compile_options(attnpack_drivers PRIVATE ${sanitizers})
target_sources(attnpack_cuda PRIVATE ${here}/provider.cc)
target_link_libraries(attnpack_cuda PRIVATE attnpack_emulator)

# -fdata-sections lets shared_memory.ld find the __shared__ variables.
set(faults ${PROJECT_SOURCE_DIR}/test/cuda/faults.cu)
set_source_files_properties(${kernels} ${faults} PROPERTIES
  LANGUAGE CXX
  COMPILE_OPTIONS "-O1;-march=native;-fno-math-errno;-fno-strict-aliasing;-fdata-sections")

add_executable(faults ${faults})
target_link_libraries(faults PRIVATE attnpack_emulator)
