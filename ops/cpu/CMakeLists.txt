add_library(attnpack SHARED drivers/flash_attn_with_cache.cc host.cc library.cc $<TARGET_OBJECTS:attnpack_drivers>)

file(GLOB kernels CONFIGURE_DEPENDS primitives/*.cc)

# Compiles the kernels into the namespace `isa`, with the flags that follow it.
function(add_instruction_set isa)
  add_library(attnpack_${isa} STATIC ${kernels})
  target_compile_definitions(attnpack_${isa} PRIVATE ISA=${isa})
  set(flags -ffp-contract=fast -fno-math-errno ${ARGN})
  if(MSVC)
    list(TRANSFORM flags PREPEND /clang:)
  endif()
  target_compile_options(attnpack_${isa} PRIVATE ${flags})
  set_target_properties(attnpack_${isa} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_link_libraries(attnpack PRIVATE attnpack_${isa})
endfunction()

# Keep these narrowest first. Inline functions from outside that namespace, such as the standard library's, are emitted
# with each set's flags, and the linker keeps the first copy that it meets. That one then runs wherever a caller does.
add_instruction_set(baseline)
# The compiler is asked, since CMAKE_SYSTEM_PROCESSOR is the host's when macOS or Windows builds for another.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" ATTNPACK_X64)
if(ATTNPACK_X64)
  set(avx2 -mavx2 -mfma -mf16c)
  add_instruction_set(avx2 ${avx2})
  add_instruction_set(avx512 ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl)
elseif(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # On arm64, GCC would tell the user that it passes pairs of vectors differently since version 10.
  target_compile_options(attnpack_baseline PRIVATE -Wno-psabi)
endif()

if(APPLE)
  target_link_options(attnpack PRIVATE LINKER:-exported_symbol,_RegisterCustomOps)
elseif(NOT WIN32)
  # ORT closes the library with the session options that loaded it, but sessions and threads still point into it.
  target_link_options(attnpack PRIVATE
    LINKER:-z,nodelete LINKER:--no-undefined LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
endif()
