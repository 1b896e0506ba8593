import { InputError } from '../../common/errors.js';
import type { Outputs, Runner } from '../runner.js';
import { type AxisSizes, type Extent, generateSample, takesCache, takesSignal } from './generate.js';
import { findAxisSizes } from './open-axes.js';
import { readSamples } from './read.js';
import type { InputSpec, Notify, Sample } from './sample.js';

export interface SampleChoice {
  /** A file or folder of samples. */
  data?: string;
  /** Without `data`: the extents to try, and how many samples to make of them. */
  extents: readonly Extent[];
  limit?: number;
  /** The model's `likelySizes`. */
  sizes: readonly number[];
}

/** Vision transformers often declare any image size and take only this one. On others it may be very costly. */
const usualImage: Extent = { batch: 1, length: 4, past: 0, side: 224 };

/** A speech encoder's first convolutions need hundreds of values. */
const secondOfSound: Extent = { batch: 1, length: 16_000, past: 0 };

/** Small, as a search for sizes runs them many times. ORT does not check the shape of an empty cache. */
const probes = { cached: { batch: 1, length: 1, past: 3 }, plain: { batch: 1, length: 12, past: 0 } };

/** Samples, each with the outputs that the model gives for it. */
export async function* runOnSamples(
  runner: Runner,
  inputs: readonly InputSpec[],
  { data, extents, limit, sizes }: SampleChoice,
  notify: Notify,
): AsyncGenerator<[Sample, Outputs]> {
  if (data !== undefined) {
    for await (const sample of readSamples(data, inputs, notify)) yield [sample, await runner.run(sample)];
    return;
  }
  const attempt = (sample: Sample): Promise<Outputs | InputError> =>
    runner.run(sample).catch((error) => {
      if (!(error instanceof InputError)) throw error;
      return error;
    });
  const search = (probe: Extent, candidates: readonly (number | undefined)[]): Promise<AxisSizes | undefined> =>
    findAxisSizes(inputs, candidates, async (open) => {
      const outputs = await attempt(generateSample(inputs, { ...probe, open }));
      return !(outputs instanceof InputError);
    });

  /** Each round is needed only if the model took nothing of those before it. */
  async function* rounds(): AsyncGenerator<readonly Extent[]> {
    const open = takesCache(inputs) ? await search(probes.cached, [undefined, ...sizes]) : undefined;
    yield extents.map((extent) => ({ ...extent, open }));
    yield [usualImage];
    if (takesSignal(inputs)) yield [secondOfSound];
    const found = await search(probes.plain, [undefined, ...sizes]);
    if (found) yield [...extents, probes.plain].map((extent) => ({ ...extent, open: found }));
  }

  // A model does not declare its longest input, so some extents may fail.
  const used: string[] = [];
  let failure: InputError | undefined;
  for await (const round of rounds()) {
    for (const extent of round) {
      const sample = generateSample(inputs, extent);
      const outputs = await attempt(sample);
      if (outputs instanceof InputError) {
        failure = outputs;
        continue;
      }
      yield [sample, outputs];
      if (used.push(sample.name.replace('generated ', '')) === limit) break;
    }
    if (used.length) break;
  }
  if (!used.length) throw new InputError(`${failure?.message}\nIt needs real inputs: pass --data.`);
  notify(`No --data, so random inputs were generated: ${[...new Set(used)].join('; ')}.`);
}
