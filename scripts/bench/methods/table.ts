// Each of the further methods against FlashAttn, as rows of the table in docs/benchmarks.md.
import { onKernels } from '../group.js';
import { medians, megabytes } from '../measure.js';
import { type Method, methods, rivalOf } from './layers.js';

const lengths = [2048, 16_384];

const times = (ratio: number): string => `${ratio.toPrecision(ratio < 100 ? 2 : 3)}×`;

async function printRow(method: Method): Promise<void> {
  const pairs = [];
  for (const tokens of lengths) {
    const own = method.at(tokens);
    const contenders = [own, rivalOf(method, tokens, own)].map((layer) => onKernels(() => layer));
    pairs.push(await medians(contenders, tokens < 4096 ? 9 : 3));
  }
  const memory =
    process.platform === 'linux' && lengths.map((tokens) => megabytes(methods.indexOf(method), tokens).added);
  const cells = [
    method.title,
    ...pairs.map(([own, rival]) => times(rival / own)),
    method.growth,
    times(pairs[1][0] / pairs[0][0]),
    memory ? memory.map((added) => added.toFixed(0)).join(' → ') : 'not measured',
  ];
  console.log(`| ${cells.join(' | ')} |`);
}

export const methodRuns = methods.map((method) => ({
  name: method.operator.name,
  group: 'methods',
  run: () => printRow(method),
}));
