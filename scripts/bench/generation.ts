// SmolLM2 as ORT's model builder writes it, with 4-bit weights and GroupQueryAttention, against its exact rewrite.
import type { InferenceSession } from 'onnxruntime-node';
import { type Model, rewrite } from '../../index.js';
import { timeInterleaved, type Timing } from '../../measure/timing.js';
import { loadModel } from '../../runtime/node/index.js';
import { missingOf, modelPath } from '../models/catalog.js';
import { type Feeds, loadTokenizer, proseTokens, smollm2Feeds } from '../models/text.js';
import { kernelSession, stockSession } from '../sessions.js';
import { milliseconds, verdict } from './console.js';

const stepsInTurn = 12;

function print(title: string, original: Timing, ours: Timing, atLeast: number, count = 1): void {
  const times = `${milliseconds(ours.median / count)} against ${milliseconds(original.median / count)}`;
  const ratio = original.median / ours.median;
  console.log(
    `4-bit SmolLM2, ${title}: ${ratio.toFixed(2)}× GroupQueryAttention (${times}); ` +
      `target ${atLeast}× ${verdict(ratio >= atLeast)}`,
  );
}

/** Feeds the last tokens one by one. Each step's present is the next one's past. */
async function decode(session: InferenceSession, ids: number[], start: Readonly<Feeds>): Promise<void> {
  let outputs = start;
  for (let count = ids.length - stepsInTurn + 1; count <= ids.length; count++) {
    outputs = await session.run(smollm2Feeds(session, ids.slice(0, count), outputs));
  }
}

async function measureSteps(original: Model): Promise<void> {
  const exact = rewrite(original).model;
  const opens = [() => stockSession(original), () => kernelSession(exact)];
  const creations = opens.map((open) => async () => (await open()).release());
  const [stock, ours] = await timeInterleaved(creations, { runs: 5, warmUps: 0 });
  print('creating the session', stock, ours, 0.8);

  const sessions = [await opens[0](), await opens[1]()];
  const presents = sessions[1].outputNames.filter((name) => name !== 'logits');
  for (const { cached, runs, atLeast } of [
    { cached: 32, runs: 9, atLeast: 1 },
    { cached: 512, runs: 9, atLeast: 1.4 },
    { cached: 4096, runs: 5, atLeast: 3 },
  ]) {
    const ids = proseTokens(loadTokenizer('smollm2'), cached + stepsInTurn);
    const start = await sessions[1].run(smollm2Feeds(sessions[1], ids.slice(0, cached)), presents);
    const tasks = sessions.map((session) => () => decode(session, ids, start));
    const [before, after] = await timeInterleaved(tasks, { runs, warmUps: 1 });
    print(`one token after ${cached.toLocaleString('en')}`, before, after, atLeast, stepsInTurn);
  }
  for (const session of sessions) await session.release();
}

async function measurePrompt(original: Model): Promise<void> {
  const sessions = [await stockSession(original)];
  for (const precision of ['float32', 'int8']) {
    sessions.push(await kernelSession(rewrite(original, { set: { precision } }).model));
  }
  const feeds = smollm2Feeds(sessions[0], proseTokens(loadTokenizer('smollm2'), 4096));
  const tasks = sessions.map((session) => () => session.run(feeds));
  const [stock, exact, int8] = await timeInterleaved(tasks, { runs: 3, warmUps: 0 });
  print('4,096-token prompt', stock, exact, 1.3);
  print('4,096-token prompt, int8', stock, int8, 1.6);
  for (const session of sessions) await session.release();
}

export const generationRuns = Object.entries({ steps: measureSteps, 'fused-prompt': measurePrompt }).map(
  ([name, measure]) => ({
    name,
    group: 'generation',
    async run(): Promise<void> {
      const missing = missingOf('smollm2-fused', 'smollm2', 'prose');
      if (missing) return console.log(`${name}: skipped; ${missing}`);
      await measure(await loadModel(modelPath('smollm2-fused', 'model-q4.onnx')));
    },
  }),
);
