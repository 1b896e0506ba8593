// npm run bench [-- --device cuda] [name...]
import { Option, program } from 'commander';
import { chosenFrom, milliseconds, verdict } from './console.js';
import { cudaBenchmarks } from './cuda.js';
import { generationRuns } from './generation.js';
import { type Group, onKernels, onStock } from './group.js';
import { plotLengths } from './lengths.js';
import { medians, megabytes } from './measure.js';
import { methodRuns } from './methods/table.js';
import { modelGroups } from './models.js';
import { flash, linearSetups, operatorGroups, ours, titleOf } from './operators.js';
import { pretrainedBenchmarks } from './pretrained/index.js';
import { addRowOptions, type RowOptions } from './pretrained/options.js';
import { portableRuns } from './portable/index.js';
import { matMulChain, matMulChainWork } from './stock.js';

async function measure({ runs, contenders, rows, missing }: Group): Promise<void> {
  if (missing) return rows.forEach(({ title }) => console.log(`${title}: skipped; ${missing}`));
  const all = rows.some(({ work }) => work) ? { ...contenders, MatMul: onStock(matMulChain) } : contenders;
  const times = await medians(Object.values(all), runs);
  const timeOf = (name: string): number => times[Object.keys(all).indexOf(name)];
  for (const row of rows) {
    const [own, other] = [row.ours, row.against].map(timeOf);
    const figures = `${(other / own).toFixed(2)}× ${row.against} (${milliseconds(own)} against ${milliseconds(other)})`;
    const share = row.work ? `; ${shareOfRate(row.work / own, matMulChainWork / timeOf('MatMul'))}` : '';
    console.log(`${row.title}: ${figures}${share}; target ${row.atLeast}× ${verdict(other / own >= row.atLeast)}`);
  }
}

/** Rates are in multiply-adds a millisecond. */
const shareOfRate = (own: number, matMul: number): string =>
  `${((100 * own) / matMul).toFixed(0)}% of MatMul's ${((2 * matMul) / 1e6).toFixed(0)} GFLOP/s`;

function measureMemory(): void {
  const { added, output } = megabytes(flash, 32_768);
  const extra = added - output;
  console.log(
    `FlashAttn, 32,768 tokens: ${extra.toFixed(1)} MB beyond inputs and output; target 64 MB ${verdict(extra < 64)}`,
  );
}

async function measureGrowth(): Promise<void> {
  const lengths = [8192, 81_920];
  for (const setup of linearSetups) {
    const times = await medians(
      lengths.map((tokens) => onKernels(() => ours(setup, tokens))),
      7,
    );
    const [time, memory] = [times, lengths.map((tokens) => megabytes(setup, tokens).added)].map(
      ([short, long]) => long / short,
    );
    const figures = `${time.toFixed(1)}× the time and ${memory.toFixed(1)}× the memory`;
    console.log(
      `${titleOf(setup)}, from 8,192 to 81,920 tokens: ${figures}; target 12× ${verdict(Math.max(time, memory) <= 12)}`,
    );
  }
}

const timed = [...operatorGroups, ...modelGroups].map((group) => ({ name: group.name, run: () => measure(group) }));
const linuxOnly = Object.entries({ memory: measureMemory, growth: measureGrowth }).map(([name, run]) => ({
  name,
  run:
    process.platform === 'linux'
      ? run
      : () => console.log(`${name}: skipped; memory is measured through Linux's /proc`),
}));
const plot = { name: 'plot', onlyByName: true, run: plotLengths };
program.addOption(new Option('--device <name>', 'where to measure').choices(['cpu', 'cuda']).default('cpu'));
addRowOptions(program);
program.parseOptions(process.argv.slice(2));
const pretrained = pretrainedBenchmarks(program.opts<RowOptions>());
const benchmarks: { name: string; run(): unknown }[] =
  program.opts().device === 'cuda'
    ? cudaBenchmarks
    : [...timed, ...linuxOnly, ...generationRuns, ...portableRuns, ...methodRuns, ...pretrained, plot];
for (const { run } of chosenFrom(benchmarks)) await run();
