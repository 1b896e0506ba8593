import { InputError } from '../../common/errors.js';
import type { Outputs, Runner } from '../runner.js';
import { type Extent, generateSample } from './generate.js';
import { readSamples } from './read.js';
import type { InputSpec, Notify, Sample } from './sample.js';

export interface SampleChoice {
  /** A file or folder of samples. */
  data?: string;
  /** Without `data`: the extents to try, and how many samples to make of them. */
  extents: readonly Extent[];
  limit?: number;
}

/** Vision transformers often declare any image size and take only this one. On others it may be very costly. */
const lastResort: Extent = { batch: 1, length: 4, past: 0, side: 224 };

/** Samples, each with the outputs that the model gives for it. */
export async function* runOnSamples(
  runner: Runner,
  inputs: readonly InputSpec[],
  { data, extents, limit }: SampleChoice,
  notify: Notify,
): AsyncGenerator<[Sample, Outputs]> {
  if (data !== undefined) {
    for await (const sample of readSamples(data, inputs, notify)) yield [sample, await runner.run(sample)];
    return;
  }
  // A model does not declare its longest input, so some extents may fail.
  const used: string[] = [];
  let failure: InputError | undefined;
  for (const extent of [...extents, lastResort]) {
    if (extent === lastResort && used.length) break;
    const sample = generateSample(inputs, extent);
    const outputs = await runner.run(sample).catch((error) => {
      if (!(error instanceof InputError)) throw error;
      failure = error;
    });
    if (!outputs) continue;
    yield [sample, outputs];
    if (used.push(sample.name.replace('generated ', '')) === limit) break;
  }
  if (!used.length) throw new InputError(`${failure?.message}\nIt needs real inputs: pass --data.`);
  notify(`No --data, so random inputs were generated: ${[...new Set(used)].join('; ')}.`);
}
