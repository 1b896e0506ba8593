import { execFileSync } from 'node:child_process';

const locate = (library: string): string =>
  execFileSync(process.env.CXX ?? 'c++', [`-print-file-name=${library}`], { encoding: 'utf8' }).trim();

/** The environment in which Node can load a library that is built with sanitizers. `options` are AddressSanitizer's. */
export function sanitizedEnvironment(options: string): NodeJS.ProcessEnv {
  return {
    // Node is not built with the sanitizer, whose runtime must come first and must find C++ exceptions when it starts.
    LD_PRELOAD: ['libasan.so', 'libstdc++.so'].map(locate).join(' '),
    UBSAN_OPTIONS: 'print_stacktrace=1',
    ASAN_OPTIONS: `detect_leaks=0:alloc_dealloc_mismatch=0:malloc_context_size=0:redzone=64:${options}`,
  };
}
