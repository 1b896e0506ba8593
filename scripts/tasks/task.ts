import type { InferenceSession, Tensor } from 'onnxruntime-node';
import type { Sample, TuneOptions } from '../../tune/index.js';
import type { Part } from '../models/catalog.js';
import type { Feeds } from '../models/text.js';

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
  /** The parts share no data. */
  samples(part: Part): Feeds[] | Promise<Feeds[]>;
  /** A sample as it is timed, if that leaves out work that only judging needs. */
  forTiming?(feeds: Feeds): Feeds;
  /** What matters of the outputs for one sample. */
  observe(outputs: InferenceSession.ReturnType, feeds: Feeds, index: number): Seen | Promise<Seen>;
  compare(actual: Seen[], original: Seen[], part: Part): Quality;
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
  for (const feeds of samples) seen.push(await task.observe(await session.run(feeds), feeds, seen.length));
  return seen;
}

export function sameText(actual: string[], original: string[]): Quality {
  const same = actual.filter((text, at) => text === original[at]).length;
  return { text: `${same} of ${original.length} texts the same`, holds: same === original.length };
}

/** How far the mean of some figure rose, against a limit such as 0.02. */
export function riseWithin(limit: number, what: string, actual: number, original: number): Quality {
  const rise = actual / original - 1;
  return { text: `${what} ${rise < 0 ? '−' : '+'}${Math.abs(100 * rise).toFixed(2)}%`, holds: rise <= limit };
}

export const allOf = (...qualities: Quality[]): Quality => ({
  text: qualities.map(({ text }) => text).join('; '),
  holds: qualities.every(({ holds }) => holds),
});

/** One vector a token. */
export type States = Float32Array[];

export function statesOf({ dims, data }: Tensor): States {
  const width = dims.at(-1)!;
  return Array.from({ length: data.length / width }, (_, at) =>
    (data as Float32Array).slice(at * width, (at + 1) * width),
  );
}

export function cosine(a: ArrayLike<number>, b: ArrayLike<number>): number {
  const dot = (x: ArrayLike<number>, y: ArrayLike<number>): number => {
    let sum = 0;
    for (let at = 0; at < x.length; at++) sum += x[at] * y[at];
    return sum;
  };
  return dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
}

/** The mean over all tokens of all samples must reach 0.995. */
export function tokenCosine(actual: States[], original: States[]): Quality {
  const bySample = actual.map((states, sample) => mean(states.map((own, at) => cosine(own, original[sample][at]))));
  const overall = mean(bySample);
  const text = `mean token cosine ${overall.toFixed(4)} (worst input ${Math.min(...bySample).toFixed(4)})`;
  return { text, holds: overall >= 0.995 };
}

export const mean = (values: number[]): number => values.reduce((a, b) => a + b) / values.length;
export const firstOutput = (outputs: Record<string, { data: unknown }>): Float32Array =>
  Object.values(outputs)[0].data as Float32Array;
