// Finds a row's settings on the tuning part.
import { tuneLines } from '../../../cli/tune.js';
import type { Model } from '../../../index.js';
import { type Plan, tune } from '../../../tune/index.js';
import { makePlan } from '../../../tune/plan.js';
import { candidateOf, frontier } from '../../../tune/search/frontier.js';
import { threads } from '../../sessions.js';
import { asSamples } from '../../tasks/task.js';
import { logStep } from '../console.js';
import { titleOf } from '../operators.js';
import { surveySites } from '../sites.js';
import type { RowOptions } from './options.js';
import type { Row } from './rows.js';

/** Tuning aims at this share of a row's attention error, since other data will differ a little. */
const margin = 0.95;

export async function planWithTune({ task, ops, timeLimit }: Row, options: RowOptions): Promise<Plan> {
  const { plan, result } = await tune(await task.path(), {
    ...task.budget,
    data: asSamples(await task.samples('tuning')),
    maxError: options.maxError ?? task.budget.maxError,
    ops: options.ops ?? ops,
    timeLimit: options.timeLimit ?? timeLimit,
    baseline: 'exact',
    threads,
    onProgress: logStep,
  });
  console.log(tuneLines(result).join('\n'));
  return plan;
}

/**
 * `tune` budgets the model's outputs, not the sites'. So this walks the tuner's frontier itself, from each site's
 * closest candidate to the fastest plan within the mean error. If there is none, the closest candidates stay.
 */
export async function planByAttentionError(row: Row, model: Model, options: RowOptions): Promise<Plan> {
  const samples = asSamples(await row.task.samples('tuning'));
  const bySite = await surveySites({
    path: await row.task.path(),
    model,
    samples: samples.slice(0, 2),
    runs: 3,
    tried: { ops: options.ops ?? row.ops, fitOn: samples.slice(2) },
  });
  const sites = [...bySite.values()].map((figures) => figures.toSorted((a, b) => a.error - b.error));
  const tradeoffs = sites.map((all) => all.map(({ time, error }) => ({ cost: time, loss: error / sites.length })));
  const closest = sites.map(() => 0);
  const limit = options.maxError ?? margin * row.attentionError!;
  const { picks, loss } = frontier(tradeoffs, candidateOf(tradeoffs, closest), limit).at(-1)!;

  const choices = new Map([...bySite.keys()].map((index, at) => [index, sites[at][picks[at]].choice]));
  for (const [index, { op, set = {} }] of choices) console.log(`Site ${index}: ${titleOf([op, set])}`);
  console.log(`Attention error on the tuning part: ${loss.toFixed(3)}`);
  return makePlan(model, choices);
}
