import type { Model } from '../../index.js';
import { findSitesInCopy } from '../../rewriter/replace.js';
import type { Choices } from '../../rewriter/rewrite.js';
import { relativeError } from '../../measure/compare.js';
import type { Sample } from '../../tune/index.js';
import { Runtime } from '../../measure/runner.js';
import { Clock } from '../../tune/search/clock.js';
import { exact } from '../../tune/search/costs.js';
import { tensorsBySite, withChoice } from '../../tune/search/site-lab.js';
import { Workbench } from '../../tune/search/workbench.js';
import { timeInterleaved } from '../../measure/timing.js';
import { threads } from '../sessions.js';
import { mean } from '../tasks/task.js';

/** Each choice alone on its site's true inputs: the mean error, and if `timed` the speed of all against FlashAttn. */
export function atSites(
  path: string,
  model: Model,
  choices: Choices,
  sample: Sample,
  timed = true,
): Promise<{ error: number; speed: number }> {
  return Runtime.use(async (runtime) => {
    const bench = new Workbench(runtime, path, model, new Clock({}), console.log, threads);
    const { sites } = findSitesInCopy(model);
    const errors: number[] = [];
    let [before, after] = [0, 0];
    for await (const [index, [tensors]] of tensorsBySite(bench, [...choices.keys()], [() => sample])) {
      await withChoice(bench, sites[index], exact, tensors, (runExact) =>
        withChoice(bench, sites[index], choices.get(index)!, tensors, async (runChoice) => {
          const [expected, actual] = [await runExact(tensors), await runChoice(tensors)];
          errors.push(relativeError(actual.data as Float32Array, expected.data as Float32Array).error);
          if (!timed) return;
          const tasks = [runExact, runChoice].map((run) => () => run(tensors));
          const times = await timeInterleaved(tasks, { runs: Math.max(3, Math.ceil(60 / choices.size)), warmUps: 0 });
          before += times[0].median;
          after += times[1].median;
        }),
      );
    }
    return { error: mean(errors), speed: before / after };
  });
}
