import type { InferenceSession } from 'onnxruntime-node';
import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { missingOf, modelPath } from '../models/catalog.js';
import { type Feeds, loadTokenizer, minilmFeeds, proseTokens, smollm2Feeds } from '../models/text.js';
import { kernelSession, stockSession } from '../sessions.js';
import type { Contender, Group } from './group.js';

interface ModelCase {
  name: string;
  title: string;
  model: 'minilm' | 'smollm2';
  path(): string;
  tokens: number;
  feeds(session: InferenceSession, ids: number[]): Feeds | Promise<Feeds>;
  runs: number;
  atLeast: number;
}

/** A pretrained model against itself rewritten with FlashAttn. */
function wholeModel({ name, title, model, path, tokens, feeds, runs, atLeast }: ModelCase): Group {
  const contender =
    (isRewritten: boolean): Contender =>
    async () => {
      const original = await loadModel(path());
      const session = await (isRewritten ? kernelSession(rewrite(original).model) : stockSession(original));
      return { session, feeds: await feeds(session, proseTokens(loadTokenizer(model), tokens)) };
    };
  return {
    name,
    runs,
    missing: missingOf(model, 'prose'),
    contenders: { 'its export': contender(false), rewritten: contender(true) },
    rows: [{ title, ours: 'rewritten', against: 'its export', atLeast }],
  };
}

const decoding = (cached: number): Group =>
  wholeModel({
    name: 'decoding',
    title: `SmolLM2, one token after ${cached.toLocaleString('en')}`,
    model: 'smollm2',
    path: () => modelPath('smollm2', 'model-cache.onnx'),
    tokens: cached + 1,
    feeds: async (session, ids) =>
      smollm2Feeds(session, ids, await session.run(smollm2Feeds(session, ids.slice(0, -1)))),
    runs: 100,
    atLeast: 0.97,
  });

export const modelGroups: Group[] = [
  wholeModel({
    name: 'prompt',
    title: 'SmolLM2, 4,096-token prompt',
    model: 'smollm2',
    path: () => modelPath('smollm2', 'model.onnx'),
    tokens: 4096,
    feeds: smollm2Feeds,
    runs: 3,
    atLeast: 1.7,
  }),
  decoding(32),
  decoding(1024),
  wholeModel({
    name: 'minilm',
    title: 'MiniLM, 32 tokens',
    model: 'minilm',
    path: () => modelPath('minilm', 'model.onnx'),
    tokens: 32,
    feeds: (session, ids) => minilmFeeds(session, [ids]),
    runs: 500,
    atLeast: 0.97,
  }),
];
