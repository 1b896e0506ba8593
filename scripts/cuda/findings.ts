// Reads what keep-findings.sh kept from nvcc.
import { execFileSync } from 'node:child_process';

export interface Kernel {
  /** As C++ mangles it. */
  symbol: string;
  name: string;
  architecture: number;
  registers: number;
  /** In bytes, as are the rest. Only static shared memory is known to the compiler. */
  shared: number;
  stack: number;
  spilled: number;
  usesTensorCores: boolean;
}

/** Without namespaces and parameters. A kernel that runs a lambda is named after the function that has it. */
function nameOf(demangled: string): string {
  const plain = demangled.replace(/\(anonymous namespace\)::|attnpack::(cuda::)?|^void /g, '');
  const caller = /([\w:]+(?:<[^<>()]*>)?)\(.*?#(\d+)/.exec(plain);
  return caller ? `${caller[1]}, lambda ${caller[2]}` : plain.replace(/\([^()]*\)$/, '');
}

/** The kernels of one source file, given ptxas's log and the PTX for each architecture. */
export function kernelsIn(log: string, ptxFiles: string[]): Kernel[] {
  const entries = log.split('Compiling entry function ').slice(1);
  const symbols = entries.map((text) => text.split("'")[1]);
  const names = execFileSync('c++filt', { input: symbols.join('\n'), encoding: 'utf8' }).split('\n');
  return entries.map((text, at) => {
    const number = (pattern: RegExp): number => Number(pattern.exec(text)?.[1] ?? 0);
    const architecture = number(/for 'sm_(\d+)/);
    const ptx = ptxFiles.find((file) => file.includes(`.target sm_${architecture}`)) ?? '';
    const body = ptx.split('.entry ').find((part) => part.startsWith(`${symbols[at]}(`)) ?? '';
    return {
      symbol: symbols[at],
      name: nameOf(names[at]),
      architecture,
      registers: number(/Used (\d+) registers/),
      shared: number(/(\d+) bytes smem/),
      stack: number(/(\d+) bytes stack frame/),
      spilled: number(/(\d+) bytes spill stores/),
      usesTensorCores: /\bmma\.sync/.test(body),
    };
  });
}

/** The attention kernels for head sizes 64 and 128. The last template argument of their products is the width. */
const required = ['Half', 'Float'].flatMap((type) =>
  [64, 128].map((width) => ({
    type,
    width,
    pattern: new RegExp(`^attention::attendTile<.*${type}Products<(.*, )?${width}>`),
  })),
);

/** What the attention kernels fall short of. */
export function shortcomings(kernels: Kernel[]): string[] {
  return required.flatMap(({ type, width, pattern }) => {
    const found = kernels.filter(({ name }) => pattern.test(name));
    if (found.length === 0) return [`There is no attention kernel with ${type}Products of width ${width}.`];
    return found.flatMap(({ name, architecture, spilled, usesTensorCores }) => [
      ...(spilled ? [`${name} spills ${spilled} bytes on sm_${architecture}.`] : []),
      ...(type === 'Half' && !usesTensorCores ? [`${name} has no tensor-core instruction on sm_${architecture}.`] : []),
    ]);
  });
}
