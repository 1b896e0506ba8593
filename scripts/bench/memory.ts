// Prints the megabytes that one run adds to a fresh process's peak, and those of its output.
import { readFileSync, writeFileSync } from 'node:fs';
import { kernelSession } from '../sessions.js';
import { methods } from './methods/layers.js';
import { ours } from './operators.js';

const [subject, tokens] = process.argv.slice(2).map((argument) => JSON.parse(argument));
const { model, feeds } = typeof subject === 'number' ? methods[subject].at(tokens) : ours(subject, tokens);
const session = await kernelSession(model);
// The peak that getrusage gives is inherited from the parent process. Linux's own can be reset.
const kilobytes = (field: string): number =>
  Number(RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync('/proc/self/status', 'utf8'))![1]);
writeFileSync('/proc/self/clear_refs', '5');
const before = kilobytes('VmRSS') * 1024;
const { y0 } = await session.run(feeds);
const peak = kilobytes('VmHWM') * 1024;
console.log(JSON.stringify({ added: (peak - before) / 1e6, output: (y0.data as Float32Array).byteLength / 1e6 }));
