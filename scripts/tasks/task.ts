import type { InferenceSession } from 'onnxruntime-node';
import type { Sample, TuneOptions } from '../../tune/index.js';
import type { Feeds } from '../models/text.js';

export type Part = 'tuning' | 'unseen';

export interface Quality {
  text: string;
  holds: boolean;
}

/** A pretrained model, real inputs for it, and what its users would call the same quality. */
export interface Task<Seen = unknown> {
  name: string;
  title: string;
  /** What to do first, if the model is not at hand. */
  missing?: string;
  path(): string | Promise<string>;
  /** The two parts share no data. */
  samples(part: Part): Feeds[];
  /** What matters of the outputs for one unseen sample. */
  observe(outputs: InferenceSession.ReturnType, sample: number): Seen | Promise<Seen>;
  compare(actual: Seen[], original: Seen[]): Quality;
  budget: Pick<TuneOptions, 'metric' | 'maxError' | 'timeLimit'>;
  atLeast: number;
  /** Whether a run takes minutes and gigabytes. */
  isHeavy?: boolean;
  /** The `model_type` for ORT's transformer optimiser. */
  family: string;
}

export const asSamples = (list: Feeds[]): Sample[] =>
  list.map((feeds, at) => ({ name: `sample ${at}`, feeds }) as Sample);

export async function observeAll<Seen>(task: Task<Seen>, session: InferenceSession, samples: Feeds[]): Promise<Seen[]> {
  const seen: Seen[] = [];
  for (const feeds of samples) seen.push(await task.observe(await session.run(feeds), seen.length));
  return seen;
}

export function sameText(actual: string[], original: string[]): Quality {
  const same = actual.filter((text, at) => text === original[at]).length;
  return { text: `${same} of ${original.length} texts the same`, holds: same === original.length };
}

/** How far the mean of some figure rose, against a limit such as 0.02. */
export function riseWithin(limit: number, what: string, actual: number, original: number): Quality {
  const rise = actual / original - 1;
  return { text: `${what} ${rise < 0 ? '−' : '+'}${Math.abs(100 * rise).toFixed(1)}%`, holds: rise <= limit };
}

export const mean = (values: number[]): number => values.reduce((a, b) => a + b) / values.length;
export const firstOutput = (outputs: Record<string, { data: unknown }>): Float32Array =>
  Object.values(outputs)[0].data as Float32Array;
