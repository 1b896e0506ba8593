#!/usr/bin/env node
import { CommanderError } from 'commander';
import { InputError, UsageError } from '../common/errors.js';
import { errorCode } from '../runtime/node/files.js';
import { printable, type Report, toJson } from './output.js';
import { createProgram } from './program.js';

// Read ahead of the parser, so that its errors come as JSON too.
const wantsJson = process.argv.includes('--json');

function print({ json, lines, failure }: Report, failureCode = 1): void {
  const text = wantsJson ? [toJson(json)] : lines.map(printable);
  process.stdout.write(text.map((line) => `${line}\n`).join(''));
  if (failure === undefined) return;
  const [first, ...rest] = failure.split('\n').map(printable);
  process.stderr.write(`attnpack: ${first}\n${rest.length ? `${rest.join(' ')}\n` : ''}`);
  process.exitCode = failureCode;
}

function explain(error: unknown): [message: string, exitCode: number] {
  if (error instanceof CommanderError) {
    const message = error.code === 'commander.help' ? 'name a command' : error.message.replace(/^error: /, '');
    return [message.includes('\n') ? message : `${message}\nSee attnpack --help.`, 2];
  }
  if (error instanceof UsageError) return [error.message, 2];
  if (error instanceof InputError) return [error.message, 1];
  if (process.env.ATTNPACK_DEBUG) console.error(error);
  return [`unexpected ${error}\nThe file may be damaged. If not, this is a bug: ATTNPACK_DEBUG=1 shows where.`, 1];
}

// A reader that has seen enough, as `head` does, is no failure.
process.stderr.on('error', () => {});
process.stdout.on('error', (error) => {
  if (errorCode(error) === 'EPIPE') return;
  process.stderr.write(`attnpack: cannot write to standard output: ${error.message}\n`);
  process.exitCode = 1;
});
process.env.ORT_DISABLE_TELEMETRY ??= '1';

try {
  await createProgram(print).parseAsync();
} catch (error) {
  const showedHelp = error instanceof CommanderError && error.exitCode === 0;
  if (!showedHelp) {
    const [failure, exitCode] = explain(error);
    print({ json: { error: failure }, lines: [], failure }, exitCode);
  }
}
