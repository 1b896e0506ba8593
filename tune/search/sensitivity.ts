import type { Metric } from '../../measure/metrics.js';
import type { Choice } from '../../rewriter/choice.js';
import type { Choices } from '../../rewriter/rewrite.js';
import { patience } from './clock.js';
import type { Screened } from './screen.js';
import type { Trial, Workbench } from './workbench.js';

/** Errors of about this size are large enough to measure, and small enough to act linearly. */
const probeError = 0.05;

/**
 * How much the outputs move for each unit of error at a site, found by making it alone approximate. Where runs are too
 * slow for one a site, neighbours are probed together and share a figure. `base` has exact attention everywhere.
 */
export async function weighSites(
  bench: Workbench,
  base: Choices,
  options: readonly (readonly Screened[])[],
  trials: readonly Trial[],
  relative: Metric,
  secondsPerProbe: number,
): Promise<(number | undefined)[]> {
  const distance = ({ error }: Screened): number => Math.abs(Math.log(error / probeError));
  const probes = options.flatMap((all, index) => {
    const inexact = all.filter(({ error }) => error > 0);
    return inexact.length ? [[index, inexact.reduce((a, b) => (distance(b) < distance(a) ? b : a))] as const] : [];
  });
  const affordable = Math.floor(Math.min(patience, bench.clock.allowance('weighing')) / secondsPerProbe);
  const count = Math.min(probes.length, affordable);

  const sensitivities: (number | undefined)[] = options.map(() => undefined);
  // One figure for all sites would not tell them apart.
  if (count < Math.min(2, probes.length)) return sensitivities;
  for (let at = 0; at < count; at++) {
    const group = probes.slice(
      Math.floor((at * probes.length) / count),
      Math.floor(((at + 1) * probes.length) / count),
    );
    bench.clock.report('weighing', at / count, `Weighing site ${group[0][0]}`);
    const [moved] = await bench.errors(new Map<number, Choice>([...base, ...group]), [trials], relative);
    for (const [index] of group) sensitivities[index] = moved / Math.hypot(...group.map(([, { error }]) => error));
  }
  return sensitivities;
}
