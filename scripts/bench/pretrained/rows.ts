// What is asked of the approximate operators on pretrained models.
import { smollm2 } from '../../tasks/prompts.js';
import { dinov2 } from '../../tasks/signals.js';
import { wav2vec2, whisper } from '../../tasks/speech.js';
import type { Task } from '../../tasks/task.js';

export interface SpeedTarget {
  of: 'attention' | 'model';
  against: 'float32' | 'int8';
  atLeast: number;
}

export interface Row {
  name: string;
  task: Task;
  ops: string[];
  /** Seconds for `tune`. */
  timeLimit?: number;
  /** For a row that puts its operator at every site, and is judged by the sites' mean error alone. */
  attentionError?: number;
  /** So many sites must be approximate. */
  leastSites?: number;
  speeds: SpeedTarget[];
  runs: number;
}

const alone = (name: string, op: string): Row => ({
  name,
  task: whisper,
  ops: [op],
  attentionError: 0.15,
  speeds: [{ of: 'attention', against: 'float32', atLeast: 2 }],
  runs: 8,
});

export const rows = (short = false): Row[] => [
  {
    name: 'smollm2',
    task: smollm2(short ? 1024 : 8192),
    ops: ['FlashAttn', 'BlockSparseAttn'],
    timeLimit: 560,
    speeds: [{ of: 'attention', against: 'int8', atLeast: 2.2 }],
    runs: 2,
  },
  {
    name: 'dinov2',
    task: dinov2(short ? 336 : 1036),
    ops: ['FlashAttn', 'BlockSparseAttn', 'GroupSoftmax'],
    timeLimit: 200,
    speeds: [
      { of: 'attention', against: 'int8', atLeast: 1.8 },
      { of: 'model', against: 'int8', atLeast: 1.2 },
    ],
    runs: 4,
  },
  {
    name: 'whisper',
    task: whisper,
    ops: ['GroupSoftmax'],
    timeLimit: 90,
    leastSites: 5,
    speeds: [{ of: 'model', against: 'float32', atLeast: 1.15 }],
    runs: 24,
  },
  alone('whisper-vq', 'VQAttn'),
  alone('whisper-nystrom', 'NystromAttn'),
  {
    name: 'wav2vec2',
    task: wav2vec2,
    ops: ['FlashAttn', 'BlockSparseAttn', 'GroupSoftmax'],
    timeLimit: 120,
    speeds: [],
    runs: 3,
  },
];
