import { cpus } from 'node:os';
import { Argument, program } from 'commander';
import { env } from 'onnxruntime-node';
import { threads } from '../sessions.js';

/** The items that the command line names, or all. Also says what they will be measured on. */
export function chosenFrom<T extends { name: string }>(items: readonly T[]): T[] {
  const names = [...new Set(items.map(({ name }) => name))];
  program.addArgument(new Argument('[names...]', 'what to measure').choices(names)).parse();
  console.log(
    `${cpus()[0].model}, ${threads} threads, onnxruntime-node ${env.versions.node}. Medians of interleaved runs.`,
  );
  return items.filter(({ name }) => !program.args.length || program.args.includes(name));
}

export const verdict = (holds: boolean): string => (holds ? 'holds' : 'MISSED');
export const milliseconds = (time: number): string => `${time < 100 ? time.toPrecision(3) : time.toFixed(0)} ms`;
