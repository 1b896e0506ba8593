import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { relativeError } from '../../measure/compare.js';
import { timeInterleaved } from '../../measure/timing.js';
import { decodeLine, ocrModelPath, renderLine } from '../models/ocr.js';
import { kernelSession, stockSession } from '../sessions.js';

const text = 'Call me Ishmael. Some years ago, never mind how long precisely';

/** Rewrites PP-OCRv4, and reads a line of text with the original and with the result. */
export async function showExactRewrite(): Promise<void> {
  const original = await loadModel(ocrModelPath);
  const { model, sites } = rewrite(original);
  console.log(`PP-OCRv4 has ${sites.length} attention sites:`);
  for (const { index, node, heads, channels, op } of sites) {
    console.log(`  ${index}  ${node}: ${heads} heads of ${channels} -> ${op}`);
  }

  const feeds = { x: renderLine(text) };
  const sessions = {
    'original, stock ORT': await stockSession(original),
    'rewritten, stock ORT': await stockSession(model),
    'rewritten, our kernels': await kernelSession(model),
  };
  const tasks = Object.values(sessions).map((session) => async () => Object.values(await session.run(feeds))[0]);
  const timings = await timeInterleaved(tasks);
  const expected = await tasks[0]();

  console.log(`\nReading an image of "${text}"`);
  for (const [index, name] of Object.keys(sessions).entries()) {
    const output = await tasks[index]();
    const { error } = relativeError(output.data as Float32Array, expected.data as Float32Array);
    const time = timings[index].median.toFixed(1).padStart(6);
    console.log(`  ${name.padEnd(22)} ${time} ms  error ${error.toExponential(1)}  "${decodeLine(output)}"`);
  }
  for (const session of Object.values(sessions)) await session.release();
  console.log('\nAttention is a small part of this model, so its time barely moves.');
}
