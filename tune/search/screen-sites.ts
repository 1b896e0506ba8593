import type { Sample } from '../../measure/samples/sample.js';
import type { Operator } from '../../ops/core/definition.js';
import type { Site } from '../../rewriter/site.js';
import { drawTokens } from '../fit.js';
import { Costs } from './costs.js';
import { kindsOf, spreadOut } from './kinds.js';
import { type Screened, Screener } from './screen.js';
import { type SiteShapes, tensorsBySite } from './site-lab.js';
import type { Workbench } from './workbench.js';

export interface Screening {
  sites: readonly Site[];
  /** Of the sites to screen. */
  shapes: SiteShapes;
  samples: readonly (() => Sample)[];
  /** Others, since fitting on the samples that are screened would flatter a fitted operator. */
  fittingSamples: readonly (() => Sample)[];
  searched: readonly Operator[];
  measured: boolean;
}

/** Each site's options. If time runs out, a site takes those of the nearest like site that was screened. */
export async function screenSites(bench: Workbench, screening: Screening): Promise<Screened[][]> {
  const { sites, shapes, samples, fittingSamples } = screening;
  // The first few sites decide which candidates stay, so they should not all be early layers.
  const indices = spreadOut([...shapes.keys()]);
  const kinds = kindsOf(sites, indices);
  const costs = new Costs(bench, screening.measured);
  const screeners = new Map([...kinds.values()].map((kind) => [kind, new Screener(costs, screening.searched)]));
  const tokens = drawTokens({ ...bench, samples: () => fittingSamples.map((load) => load()) }, sites, indices);

  const options: Screened[][] = sites.map(() => []);
  const screened: number[] = [];
  bench.clock.report('screening', 0, 'Capturing tensors');
  for await (const [index, tensors] of tensorsBySite(bench, indices, samples, shapes)) {
    bench.clock.report('screening', screened.length / indices.length, `Screening site ${index}`);
    options[index] = await screeners.get(kinds.get(index)!)!.screen(sites[index], tensors, () => tokens(index));
    screened.push(index);
    if (bench.clock.allowance('screening') < 0) break;
  }

  const borrowers: number[] = [];
  for (const index of indices.filter((index) => !screened.includes(index))) {
    const alike = screened.filter((other) => kinds.get(other) === kinds.get(index));
    const [nearest] = alike.sort((a, b) => Math.abs(a - index) - Math.abs(b - index));
    if (nearest === undefined) continue;
    // Heads and fitted tensors mean nothing at another site.
    options[index] = options[nearest].filter(({ heads, fitted }) => !heads && !fitted);
    borrowers.push(index);
  }
  if (borrowers.length) {
    const list = borrowers.sort((a, b) => a - b).join(', ');
    bench.notify(`Time ran short, so these sites show the figures of a like site, not their own: ${list}.`);
  }
  const left = options.filter((own) => !own.length).length;
  if (left) {
    const causes = 'time ran out, the longest samples miss them, or they lie in a loop';
    bench.notify(`${left} of ${sites.length} sites were not screened: ${causes}.`);
  }
  return options;
}
