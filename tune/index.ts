export type { Metric } from '../measure/metrics.js';
export type { Sample } from '../measure/samples/sample.js';
export { applyPlan, loadPlan, type Plan, savePlan } from './plan.js';
export { renderReport } from './report/index.js';
export type { Progress } from './search/clock.js';
export type { TuneResult } from './search/result.js';
export { tune, type Tuned, type TuneOptions } from './tune.js';
