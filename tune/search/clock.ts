export interface Progress {
  /** From 0 to 1. */
  fraction: number;
  doing: string;
  /** An estimate, once there is enough to go on. */
  secondsLeft?: number;
}

export interface ClockOptions {
  /** Seconds. A run that is under way is finished first. */
  timeLimit?: number;
  /** Aborting ends the search with the best plan confirmed so far. */
  signal?: AbortSignal;
  onProgress?(progress: Progress): void;
}

/** Unwinds the search. */
export class Stopped extends Error {
  constructor(readonly by: 'interrupt' | 'time limit') {
    super(by);
  }
}

/** Where each phase ends, as a share of the whole. */
const phases = {
  baseline: 0.2,
  screening: 0.45,
  uniform: 0.6,
  levels: 0.75,
  weighing: 0.8,
  searching: 0.9,
  finishing: 1,
};
export type Phase = keyof typeof phases;

const startOf = (phase: Phase): number => Object.values(phases).findLast((end) => end < phases[phase]) ?? 0;

/** Seconds that a phase may spend on refinement, even without a time limit. */
export const patience = 45;

/** Reports progress, and stops the search when it is interrupted or out of time. */
export class Clock {
  readonly #start = performance.now();
  readonly #ends: Partial<Record<Phase, number>> = {};
  #fraction = 0;

  constructor(readonly options: ClockOptions) {}

  get seconds(): number {
    return (performance.now() - this.#start) / 1000;
  }

  /**
   * The seconds that the time limit leaves for a phase, so that later ones still get their share. Shares are of the
   * time that was left when the phase was first asked about: a slow baseline must not starve the screening.
   */
  allowance(phase: Phase): number {
    const { timeLimit } = this.options;
    if (timeLimit === undefined) return Infinity;
    const share = (phases[phase] - startOf(phase)) / (1 - startOf(phase));
    this.#ends[phase] ??= this.seconds + share * (timeLimit - this.seconds);
    return this.#ends[phase] - this.seconds;
  }

  check(): void {
    if (this.options.signal?.aborted) throw new Stopped('interrupt');
    if (this.allowance('finishing') <= 0) throw new Stopped('time limit');
  }

  /** `done` is the share of the phase that lies behind. */
  report(phase: Phase, done: number, doing: string): void {
    const start = startOf(phase);
    const fraction = (this.#fraction = Math.max(this.#fraction, start + Math.min(done, 1) * (phases[phase] - start)));
    const left = Math.min((this.seconds * (1 - fraction)) / fraction, this.allowance('finishing'));
    this.options.onProgress?.({ fraction, doing, secondsLeft: fraction > 0.05 ? Math.max(0, left) : undefined });
  }
}
