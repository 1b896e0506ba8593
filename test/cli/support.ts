import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';

export const start = (args, cwd = '.') => spawn(process.execPath, ['--import', 'tsx', 'cli/main.ts', ...args], { cwd });

async function attnpack(args, cwd = undefined) {
  const child = start(args, cwd);
  const [out, err, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')]);
  return { out, err, code };
}

export async function succeeds(args, cwd = undefined) {
  const { out, err, code } = await attnpack(args, cwd);
  assert.deepEqual({ err, code }, { err: '', code: 0 });
  return args.includes('--json') ? JSON.parse(out) : out;
}

export async function fails(args, exitCode, message, cwd = undefined) {
  const { out, err, code } = await attnpack(args, cwd);
  assert.match(err, message);
  assert.match(err, /^attnpack: (.+\n){1,2}$/);
  assert.equal(code, exitCode);
  return args.includes('--json') ? JSON.parse(out) : out;
}
