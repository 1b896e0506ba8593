import type { Model } from '../../index.js';
import { findSitesInCopy } from '../../rewriter/replace.js';
import type { Choices } from '../../rewriter/rewrite.js';
import { relativeError } from '../../tune/compare.js';
import type { Sample } from '../../tune/index.js';
import { Runtime } from '../../tune/runner.js';
import { Clock } from '../../tune/search/clock.js';
import { Costs, exact } from '../../tune/search/costs.js';
import { tensorsBySite, withChoice } from '../../tune/search/site-lab.js';
import { Workbench } from '../../tune/search/workbench.js';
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
    const [costs, { sites }] = [new Costs(bench, true), findSitesInCopy(model)];
    const errors: number[] = [];
    let [before, after] = [0, 0];
    for await (const [index, [tensors]] of tensorsBySite(bench, [...choices.keys()], [() => sample])) {
      const [site, choice] = [sites[index], choices.get(index)!];
      const output = async (how: typeof choice) =>
        (await withChoice(bench, site, how, tensors, (run) => run(tensors))).data as Float32Array;
      errors.push(relativeError(await output(choice), await output(exact)).error);
      if (!timed) continue;
      before += await costs.of(site, exact, tensors);
      after += await costs.of(site, choice, tensors);
    }
    return { error: mean(errors), speed: before / after };
  });
}
