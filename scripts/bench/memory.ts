// Prints the megabytes that one run adds to a fresh process's peak, and those of its output.
import { kernelSession } from '../sessions.js';
import { ours } from './operators.js';

const { model, feeds } = ours(JSON.parse(process.argv[2]), Number(process.argv[3]));
const session = await kernelSession(model);
const before = process.memoryUsage.rss();
const { y0 } = await session.run(feeds);
const peak = process.resourceUsage().maxRSS * 1024;
console.log(JSON.stringify({ added: (peak - before) / 1e6, output: (y0.data as Float32Array).byteLength / 1e6 }));
