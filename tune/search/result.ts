import type { Settings } from '../../ops/core/attributes.js';
import type { SiteReport } from '../../rewriter/index.js';

/** One way to compute a site, as screening measured it. */
export interface Option {
  op: string;
  set: Settings;
  /** The key heads that get the operator, if not all. The others get exact attention. */
  heads?: readonly number[];
  /** In the result's `costUnit`. */
  cost: number;
  /** ‖output − exact‖ / ‖exact‖ at the site. */
  error: number;
}

/** Attention weights of one head, pooled to at most 96 × 96 cells. A cell is a mean over queries of sums over keys. */
export interface AttentionMaps {
  head: number;
  queries: number;
  keys: number;
  exact: number[][];
  approximate: number[][];
}

export interface SiteResult {
  site: SiteReport;
  /** Exact attention comes first. Empty if the site was not screened. */
  options: Option[];
  /** An index into `options`, or undefined if the site is left as it was. */
  chosen?: number;
  /** For a site without options: what stands there, if not exact attention. */
  unscreened?: Pick<Option, 'op' | 'set'>;
  /** The relative error of the model's outputs for each unit of error at the site, if it was measured. */
  sensitivity?: number;
  /** For sites whose choice is approximate. @internal */
  maps?: AttentionMaps;
}

/** What tuning found. Plain data: the command prints it, and the report shows it. */
export interface TuneResult {
  /** The model's file name. */
  model: string;
  /** `original` means that nothing gained, and `exact` that nothing approximate did. */
  outcome: 'original' | 'exact' | 'approximate';
  stoppedBy?: 'interrupt' | 'time limit';
  target: 'cpu' | 'webgpu' | 'cuda';
  /** Measured milliseconds on the CPU, and counted multiply-adds for the other targets. */
  costUnit: 'ms' | 'multiply-adds';
  metric: string;
  maxError: number;
  /** Of the worst sample, among those that the search never saw. */
  error: number;
  samples: { search: number; heldOut: number };
  /** Whole-model milliseconds on this CPU: the original, with exact kernels everywhere, and the result. */
  times?: { original: number; exact: number; tuned: number };
  /** Attention's share of the first and last of those times, from 0 to 1. */
  attentionShare?: { original: number; tuned: number };
  sites: SiteResult[];
  /** Caveats that the user must see. */
  notes: string[];
  seconds: number;
}
