// npm run report:cuda: builds the library, and lists what ptxas said of each kernel while it did.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { table } from '../../cli/output.js';
import { buildCudaKernels, cudaFolder } from '../../runtime/node/build.js';
import { fail, root } from './cmake.js';
import { type Kernel, kernelsIn, shortcomings } from './findings.js';

function kernelsOf(source: string): Kernel[] {
  const folder = join(cudaFolder, 'ops/cuda/CMakeFiles/attnpack_cuda.dir', `${source}.o.findings`);
  const read = (name: string): string => readFileSync(join(folder, name), 'utf8');
  const ptxFiles = readdirSync(folder).filter((name) => name.endsWith('.ptx'));
  return kernelsIn(read('ptxas.log'), ptxFiles.map(read));
}

/** One figure if the architectures agree, and else one for each. */
function row(builds: Kernel[]): string[] {
  const cell = (field: keyof Kernel): string => {
    const figures = builds.map((build) => build[field]);
    return (new Set(figures).size === 1 ? [figures[0]] : figures).join('/');
  };
  const tensorCores = builds.every(({ usesTensorCores }) => usesTensorCores) ? 'yes' : '';
  return [builds[0].name, ...(['registers', 'shared', 'stack', 'spilled'] as const).map(cell), tensorCores];
}

buildCudaKernels();
const sources = readdirSync(join(root, 'ops/cuda'), { recursive: true, encoding: 'utf8' }).filter((name) =>
  name.endsWith('.cu'),
);
const kernels = sources.flatMap(kernelsOf).sort((a, b) => a.architecture - b.architecture);
const symbols = [...new Set(kernels.map(({ symbol }) => symbol))];
const rows = symbols.map((own) => row(kernels.filter(({ symbol }) => symbol === own))).sort();
const architectures = [...new Set(kernels.map(({ architecture }) => `sm_${architecture}`))];
console.log(`For ${architectures.join('/')}. Memory is in bytes; dynamic shared memory is chosen at launch.`);
console.log(table([['Kernel', 'Registers', 'Static shared', 'Stack', 'Spilled', 'Tensor cores'], ...rows]).join('\n'));

const problems = shortcomings(kernels);
if (problems.length) fail(problems.join('\n'));
console.log('No attention kernel spills at head sizes 64 and 128, and those for float16 use tensor cores.');
