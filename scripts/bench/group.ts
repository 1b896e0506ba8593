import type { InferenceSession } from 'onnxruntime-node';
import { kernelSession, stockSession } from '../sessions.js';
import type { Layer } from './stock.js';

/** Something to time. It is opened only when its turn comes, and released afterwards. */
export type Contender = () => Promise<{ session: InferenceSession; feeds: InferenceSession.FeedsType }>;

/** Contenders that are timed in turns, and the ratios to report. */
export interface Group {
  name: string;
  runs: number;
  /** Why the group cannot run here, if it cannot. */
  missing?: string;
  contenders: Record<string, Contender>;
  rows: {
    title: string;
    ours: string;
    against: string;
    atLeast: number;
    /** The multiply-adds of `ours`, if its rate is to be given as a share of MatMul's. */
    work?: number;
  }[];
}

export const onStock =
  (make: () => Layer): Contender =>
  async () => {
    const { model, feeds } = make();
    return { session: await stockSession(model), feeds };
  };

export const onKernels =
  (make: () => Layer): Contender =>
  async () => {
    const { model, feeds } = make();
    return { session: await kernelSession(model), feeds };
  };
