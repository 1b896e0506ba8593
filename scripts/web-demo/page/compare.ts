import { Tensor } from 'onnxruntime-web/webgpu';
import type { Model } from '../../../index.js';
import { report } from '../../../runtime/web/index.js';
import { compareOutputs } from '../../../measure/compare.js';
import { generateSample } from '../../../measure/samples/generate.js';
import { modelInputs } from '../../../measure/samples/sample.js';
import { timeInterleaved } from '../../../measure/timing.js';
import { type Content, count, note, timingTable, warning } from './dom.js';
import { stockProvider, withSessions } from './sessions.js';
import type { Source } from './sources.js';

export function compare(source: Source, rewritten: Model, tokens: number, runs: number): Promise<Content[]> {
  const { model, externalData } = source;
  const sample = source.sample?.(tokens) ?? generateSample(modelInputs(model), { batch: 1, length: tokens, past: 4 });
  const feeds = Object.fromEntries(
    Object.entries(sample.feeds).map(([name, { type, data, dims }]) => [name, new Tensor(type, data as never, dims)]),
  );
  return withSessions(
    [
      [model, stockProvider],
      [rewritten, 'attnpack'],
    ],
    { externalData },
    async (sessions) => {
      const tasks = sessions.map((session) => () => session.run(feeds));
      // These runs also compile the shaders.
      const [expected, actual] = [await tasks[0](), await tasks[1]()];
      const differences = compareOutputs(actual, expected);
      const [before, after] = await timeInterleaved(tasks, { runs, warmUps: 0 });
      const { kernels, portable } = report(sessions[1]);
      return [
        timingTable([
          { name: 'Original', ...before },
          { name: 'Rewritten', ...after, error: Math.max(...differences.map(({ error }) => error)) },
        ]),
        note(
          `Input: ${sample.name}. ${count(kernels.length, 'node')} ran on attnpack's kernels. The error is that of the worst output.`,
        ),
        ...(source.sample ? [] : [note("A made-up input says little of an approximation's error on real ones.")]),
        ...differences.flatMap(({ output, remark }) => (remark ? [warning(`Output "${output}": ${remark}.`)] : [])),
        ...portable.map(({ node, reason }) => warning(`"${node}" ran as its portable body: ${reason}.`)),
      ];
    },
  );
}
