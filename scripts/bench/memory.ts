// Prints the megabytes that one FlashAttn run adds to a fresh process's peak, beyond its inputs and output.
import { FlashAttn } from '../../index.js';
import { kernelSession } from '../sessions.js';
import { ours } from './operators.js';
import { qkv } from './stock.js';

const { model, feeds } = ours(FlashAttn, qkv(Number(process.argv[2])));
const session = await kernelSession(model);
const before = process.memoryUsage.rss();
const { y0 } = await session.run(feeds);
console.log((process.resourceUsage().maxRSS * 1024 - before - (y0.data as Float32Array).byteLength) / 1e6);
