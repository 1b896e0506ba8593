// Works through its runs, and asks to be terminated while it goes on with more.
import { parentPort, workerData } from 'node:worker_threads';
import { open, runMany } from './load.js';

const { job, count } = workerData;
const session = await open(job.model);
await runMany(session, job, count);
await Promise.all([runMany(session, job, Infinity), parentPort!.postMessage('busy')]);
