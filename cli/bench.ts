import { bench, type BenchOptions } from '../measure/bench.js';
import { backendNames, counted, type Report, table, withProgress } from './output.js';

const milliseconds = (time: number): string => `${time < 100 ? time.toPrecision(3) : time.toFixed(0)} ms`;

export async function benchCommand(paths: string[], options: BenchOptions): Promise<Report> {
  const result = await withProgress((onSample) => bench(paths, { ...options, onSample }));
  const { models, threads, runs, samples, notes } = result;
  const rows = models.map(({ model, backend, median, best, ratio }) => [
    model,
    backendNames[backend],
    milliseconds(median),
    milliseconds(best),
    `${ratio.toFixed(2)}×`,
  ]);
  const threading = threads === 'default' ? "ORT's default threads" : counted(threads, 'thread');
  return {
    json: result,
    lines: [
      ...table([['Model', 'Backend', 'Median', 'Best', 'Speed'], ...rows]),
      '',
      `Time a sample, from ${counted(runs, 'run')} on ${counted(samples, 'sample')} with ${threading}.`,
      ...notes,
    ],
  };
}
