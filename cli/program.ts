import { Command, Option } from 'commander';
import { createRequire } from 'node:module';
import { metricNames } from '../measure/metrics.js';
import { defaultRuns } from '../measure/timing.js';
import { FlashAttn } from '../ops/methods/flash-attn/index.js';
import { baselines, targets } from '../tune/tune.js';
import { countUpTo, parseError, parseSeconds, parseSetting, parseSites } from './arguments.js';
import { benchCommand } from './bench.js';
import { buildCommand } from './build.js';
import { doctorCommand } from './doctor.js';
import { inspectCommand } from './inspect.js';
import { operatorTable, opsCommand } from './ops.js';
import { indented, type Report } from './output.js';
import { rewriteCommand } from './rewrite.js';
import { tuneCommand } from './tune.js';
import { verifyCommand } from './verify.js';

const { description, version } = createRequire(import.meta.url)('attnpack/package.json');

const formats = 'a .npz, .npy or .json file, or a folder of them or of test_data_set_N';
const dataHelp = `samples: ${formats} (default: random)`;
const metricOption = (): Option =>
  new Option('--metric <name>', 'how the error is measured').choices(metricNames).default('relative');

/** Commander throws its errors rather than printing them, so that all failures end in one place. */
export function createProgram(print: (report: Report) => void): Command {
  const program = new Command('attnpack')
    .description(description)
    .version(version)
    .option('--json', 'print one JSON value on standard output')
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: () => {} })
    .exitOverride();

  program
    .command('inspect')
    .description("list a model's attention sites")
    .argument('<model>', 'an ONNX file')
    .action(async (path) => print(await inspectCommand(path)));

  program
    .command('rewrite')
    .description("replace a model's attention by one of the operators")
    .argument('<model>', 'an ONNX file')
    .requiredOption('-o, --output <file>', 'where to write the rewritten model')
    .option('--op <name>', 'the operator', FlashAttn.name)
    .option('--set <key=value>', "one of the operator's attributes; may be repeated", parseSetting)
    .option('--sites <list>', 'indices from inspect, such as 0,2-4 (default: all)', parseSites)
    .option('--data <path>', `samples to fit an operator on: ${formats}`)
    .option('--allow-untrained', 'permit an operator that the model would have to be trained with')
    .option('--separate-cache', "for our GPU kernels: update GroupQueryAttention's cache with standard nodes")
    .addOption(
      new Option('--plan <file>', 'follow a plan that tune saved').conflicts([
        'op',
        'set',
        'sites',
        'data',
        'separateCache',
      ]),
    )
    .addHelpText('after', ['', ...indented(operatorTable())].join('\n'))
    .action(async (path, options) => print(await rewriteCommand(path, options)));

  program
    .command('verify')
    .description('compare a rewritten model with its original, as a whole and site by site')
    .argument('<original>', 'an ONNX file')
    .argument('<rewritten>', 'an ONNX file')
    .option('--data <path>', dataHelp)
    .option(
      '--max-error <e>',
      "a firm limit for the outputs (default: 1e-4; 2e-2 for float16 or int8 activations; or the original's own noise)",
      parseError,
    )
    .addOption(metricOption())
    .action(async (original, rewritten, options) => print(await verifyCommand(original, rewritten, options)));

  program
    .command('bench')
    .description('time models in turns, against the first')
    .argument('<models...>', 'ONNX files with the same inputs')
    .option('--data <path>', dataHelp)
    .option('--threads <n>', 'threads for each model (default: one a core)', countUpTo(1024))
    .option('--runs <n>', 'timed runs of each model on each sample', countUpTo(1_000_000), defaultRuns)
    .action(async (paths, options) => print(await benchCommand(paths, options)));

  program
    .command('tune')
    .description('find the fastest model within an error budget')
    .argument('<model>', 'an ONNX file')
    .requiredOption('-o, --output <file>', 'where to write the tuned model')
    .requiredOption('--data <path>', `samples like your real inputs: ${formats}`)
    .requiredOption('--max-error <e>', 'largest error of any sample', parseError)
    .addOption(metricOption())
    .option(
      '--outputs <names>',
      'the outputs to judge, with commas (default: all; the first for kl and top1)',
      (text) => text.split(','),
    )
    .addOption(
      new Option('--ignore-padding [input]', 'leave out the positions where this input is 0').preset('attention_mask'),
    )
    .option('--ops <names>', 'the operators to search, with commas (default: all)', (text) =>
      text.split(',').map((name) => name.trim()),
    )
    .addOption(
      new Option('--baseline <name>', 'what errors and times are against').choices(baselines).default('original'),
    )
    .addOption(new Option('--target <name>', 'where the model will run').choices(targets).default('cpu'))
    .option('--threads <n>', 'threads to time with (default: one a core)', countUpTo(1024))
    .option('--time-limit <seconds>', 'then keep the best plan confirmed so far', parseSeconds)
    .option('--plan <file>', 'where to write the plan (default: beside the output, as .plan.json)')
    .option('--progress', 'show progress also when standard error is no terminal')
    .option('--report <file>', 'write an HTML report')
    .action(async (path, options) => print(await tuneCommand(path, options)));

  program
    .command('ops')
    .description('list the operators, or describe one')
    .argument('[name]', 'an operator')
    .action((name) => print(opsCommand(name)));

  program
    .command('doctor')
    .description('show what this installation can run, and what it lacks')
    .action(async () => print(await doctorCommand()));

  program
    .command('build')
    .description('compile the kernels, if installing did not')
    .option('--cuda', 'also those for CUDA, with nvcc')
    .action((options) => print(buildCommand(options)));

  return program;
}
