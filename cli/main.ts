#!/usr/bin/env node
import { CommanderError } from 'commander';
import { InputError, UsageError } from '../common/errors.js';
import { errorCode } from '../runtime/node/files.js';
import { printable, type Report, toJson } from './output.js';
import { createProgram } from './program.js';

const oneLine = (text: string): string => printable(text.replaceAll('\n', ' '));

// Read ahead of the parser, so that its errors come as JSON too.
const wantsJson = process.argv.includes('--json');

/** A failure takes one line, since a line break in it may come from a name in a file. Only a hint gets another. */
function print({ json, lines, failure }: Report, failureCode = 1, hint?: string): void {
  const text = wantsJson ? [toJson(json)] : lines.map(printable);
  process.stdout.write(text.map((line) => `${line}\n`).join(''));
  if (failure === undefined) return;
  process.stderr.write(`attnpack: ${oneLine(failure)}\n${hint ? `${oneLine(hint)}\n` : ''}`);
  process.exitCode = failureCode;
}

function explain(error: unknown): [message: string, exitCode: number, hint?: string] {
  if (error instanceof CommanderError) {
    const message = error.code === 'commander.help' ? 'name a command' : error.message.replace(/^error: /, '');
    const [first, ...rest] = message.split('\n');
    return [first, 2, rest.join(' ') || 'See attnpack --help.'];
  }
  if (error instanceof UsageError) return [error.message, 2];
  if (error instanceof InputError) return [error.message, 1];
  if (process.env.ATTNPACK_DEBUG) console.error(traceOf(error));
  return [`unexpected ${error}`, 1, 'The file may be damaged. If not, this is a bug: ATTNPACK_DEBUG=1 shows where.'];
}

/** The stack, without the message that opens it. */
function traceOf(error: unknown): string {
  const stack = error instanceof Error ? (error.stack ?? '').replace(error.message, '') : '';
  return stack.split('\n').map(printable).join('\n');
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
    const [failure, exitCode, hint] = explain(error);
    print({ json: { error: hint ? `${failure}\n${hint}` : failure }, lines: [], failure }, exitCode, hint);
  }
}
