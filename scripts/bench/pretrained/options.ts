import { type Command, Option } from 'commander';
import { countUpTo, parseError, parseSeconds } from '../../../cli/arguments.js';
import { type Part, PARTS } from '../../models/catalog.js';

const STEPS = ['tune', 'judge', 'time'] as const;

export interface RowOptions {
  step?: (typeof STEPS)[number];
  part: Part;
  short?: boolean;
  ops?: string[];
  maxError?: number;
  timeLimit?: number;
  runs?: number;
}

export function addRowOptions(program: Command): void {
  const parts = PARTS.filter((part) => part !== 'tuning');
  const short = new Option('--short', 'check the rows on a few short inputs; the figures mean nothing');
  program
    .addOption(new Option('--step <name>', 'one step of the pretrained rows (default: all)').choices(STEPS))
    .addOption(new Option('--part <name>', 'the data to judge and time on').choices(parts).default('judging'))
    .addOption(short.implies({ part: 'development' }))
    .option('--ops <names>', "the operators to tune or plot, in place of the row's", (text) => text.split(','))
    .option('--max-error <e>', "the budget for tuning, in place of the row's", parseError)
    .option('--time-limit <seconds>', "for tuning, in place of the row's", parseSeconds)
    .option('--runs <n>', "timed runs of each version, in place of the row's", countUpTo(1000));
}
