// Attention to near keys exactly, and to far keys in summary.
import type { Recorder } from '../../engine/recorder.js';
import { attend } from '../attention/attend.js';
import type { Attention } from '../attention/tokens.js';
import { poolBlocks } from '../blocks.js';
import { choose, listKeys } from './lists.js';
import type { NearField } from './near-keys.js';
import { remainders } from './remainders.js';
import { summariseRest } from './rest.js';
import { blockSource } from './sources.js';

/** Each live query takes one softmax over its block's list and landmarks, and any other query gets zeros. */
export function attendNear(gpu: Recorder, a: Attention, near: NearField): void {
  const probes = poolBlocks(gpu, near.queries, near.block).means;
  const chosen = near.threshold ? choose(gpu, a, near, probes) : undefined;
  const lists = listKeys(gpu, near, chosen);

  const sources = [blockSource(near, { k: a.k, v: a.v, ...lists, keyOrder: near.keys.positions, causal: near.causal })];
  if (near.groups) {
    sources.push(...remainders(gpu, near, near.groups, a.v, chosen));
  } else if (!near.dropsRest) {
    sources.push(summariseRest(gpu, a, near, probes, lists));
  }
  attend(gpu, { ...a, queryOrder: near.queries.positions, emptyRowsAreNan: false }, ...sources);
}
