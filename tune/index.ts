export type { Metric } from './metrics.js';
export { applyPlan, loadPlan, type Plan, savePlan } from './plan.js';
export { renderReport } from './report/index.js';
export type { Sample } from './samples/sample.js';
export type { Progress } from './search/clock.js';
export type { TuneResult } from './search/result.js';
export { tune, type Tuned, type TuneOptions } from './tune.js';
