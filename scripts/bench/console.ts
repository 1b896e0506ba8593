import { cpus } from 'node:os';
import { Argument, program } from 'commander';
import { env } from 'onnxruntime-node';
import type { Progress } from '../../tune/index.js';
import { threads } from '../sessions.js';

export const machine = `${cpus()[0].model}, ${threads} threads, onnxruntime-node ${env.versions.node}`;

interface Item {
  name: string;
  group?: string;
  onlyByName?: boolean;
}

/** The items that the command line names, or all the usual ones. Also says what they will be measured on. */
export function chosenFrom<T extends Item>(items: readonly T[]): T[] {
  const namesOf = ({ name, group }: T): string[] => (group ? [group, name] : [name]);
  const names = [...new Set(items.flatMap(namesOf))];
  program.addArgument(new Argument('[names...]', 'what to measure').choices(names)).parse();
  console.log(`${machine}. Medians of interleaved runs.`);
  if (!program.args.length) return items.filter(({ onlyByName }) => !onlyByName);
  return items.filter((item) => namesOf(item).some((name) => program.args.includes(name)));
}

export function logStep({ doing }: Progress): void {
  console.error(`${(performance.now() / 1000).toFixed(0)} s: ${doing}`);
}

export const verdict = (holds: boolean): string => (holds ? 'holds' : 'MISSED');
export const milliseconds = (time: number): string => `${time < 100 ? time.toPrecision(3) : time.toFixed(0)} ms`;
