import { cpus } from 'node:os';
import { Argument, program } from 'commander';
import { env } from 'onnxruntime-node';
import { threads } from '../sessions.js';

/** The items that the command line names, or all. Also says what they will be measured on. */
export function chosenFrom<T extends { name: string; group?: string }>(items: readonly T[]): T[] {
  const namesOf = ({ name, group }: T): string[] => (group ? [group, name] : [name]);
  const names = [...new Set(items.flatMap(namesOf))];
  program.addArgument(new Argument('[names...]', 'what to measure').choices(names)).parse();
  console.log(
    `${cpus()[0].model}, ${threads} threads, onnxruntime-node ${env.versions.node}. Medians of interleaved runs.`,
  );
  return items.filter((item) => !program.args.length || namesOf(item).some((name) => program.args.includes(name)));
}

export const verdict = (holds: boolean): string => (holds ? 'holds' : 'MISSED');
export const milliseconds = (time: number): string => `${time < 100 ? time.toPrecision(3) : time.toFixed(0)} ms`;
