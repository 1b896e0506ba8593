import { raiseOpset } from '../../builder/graph/upgrade.js';
import type { Model } from '../../builder/model.js';
import { hasFormat1, upgradeFormat } from '../../ops/core/upgrade-format.js';
import { concerning } from '../../runtime/node/files.js';
import { loadModel } from '../../runtime/node/model-files.js';
import { type Changes, findChanges } from '../pairing/changes.js';
import { flattened, hasRandomNodes, seedRandomNodes } from '../pairing/prepare.js';
import { blankUnusedRows } from '../pairing/sliding-cache.js';
import type { Backend, Runner, Runtime } from '../runner.js';
import type { Sample } from '../samples/sample.js';

/** One of the two models that are compared. */
export interface Subject {
  path: string;
  /** Flattened, with seeds, and with zeros in the unused rows of sliding caches. */
  model: Model;
  isRandom: boolean;
  hasSlidingCache: boolean;
}

export async function loadSubject(path: string): Promise<Subject> {
  const loaded = await loadModel(path);
  const model = await concerning(path, () => flattened(loaded));
  seedRandomNodes(model);
  const hasSlidingCache = await concerning(path, () => blankUnusedRows(model));
  return { path, model, isRandom: hasRandomNodes(model), hasSlidingCache };
}

/** A random node goes on from where its last run left it. So two sessions draw alike only after like runs. */
export interface SeededRunner extends Runner {
  /** The number of runs so far, or 0 for a model that draws nothing. */
  readonly draws: number;
  /** Goes back to the seeds, which takes a new session. */
  rewind(): Promise<void>;
}

/** Opens the file itself, unless it needs seeds or zeros, or `changed` is given. */
export async function openSubject(
  runtime: Runtime,
  subject: Subject,
  backend: Backend,
  changed?: Model,
): Promise<SeededRunner> {
  const { path, model, isRandom, hasSlidingCache } = subject;
  const instead = changed ?? (isRandom || hasSlidingCache ? model : undefined);
  let current = await runtime.open(path, backend, { instead });
  const runner = {
    draws: 0,
    release: () => current.release(),
    run(sample: Sample) {
      if (isRandom) runner.draws++;
      return current.run(sample);
    },
    async rewind() {
      if (!runner.draws) return;
      await current.release();
      current = await runtime.open(path, backend, { instead });
      runner.draws = 0;
    },
  };
  return runner;
}

/** Two models, and how they differ. */
export interface Pair {
  /** With the opset and the format raised as the rewriter raises them. */
  original: Subject;
  rewritten: Subject;
  changes: Changes[];
  isUnchanged: boolean;
}

/** ORT would fold a stale shape into the nodes that are added to the original, though its own never read that. */
function forgetShapes(model: Model): void {
  for (const graph of model.graph.withSubgraphs()) {
    for (const { type } of graph.proto.valueInfo) delete type?.tensorType?.shape;
  }
}

export function pairUp(original: Subject, rewritten: Subject): Pair {
  const model = original.model.clone();
  if (!hasFormat1(rewritten.model)) upgradeFormat(model);
  if (model.opset < rewritten.model.opset) raiseOpset(model);
  forgetShapes(model);
  const changes = findChanges(model, rewritten.model);
  const isUnchanged = changes.every(({ checkpoints }) => !checkpoints.length);
  return { original: { ...original, model }, rewritten, changes, isUnchanged };
}
