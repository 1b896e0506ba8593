import { SingleBar } from 'cli-progress';
import type { Progress } from '../tune/index.js';
import { printable } from './output.js';

const duration = (seconds: number): string =>
  seconds < 90 ? `${Math.ceil(seconds)} s` : `${Math.round(seconds / 60)} min`;

/** Runs `work` with a bar on standard error, if that is a terminal or `always` is set. */
export async function withProgressBar<T>(
  always: boolean,
  work: (onProgress: (progress: Progress) => void) => Promise<T>,
): Promise<T> {
  const format = '{bar} {percentage}%{left}  {doing}';
  const bar = new SingleBar({ format, barsize: 24, noTTYOutput: always, clearOnComplete: true, linewrap: null });
  bar.start(1000, 0, { left: '', doing: 'Loading' });
  try {
    return await work(({ fraction, doing, secondsLeft }) => {
      const left = secondsLeft === undefined ? '' : `  ${duration(secondsLeft)} left`;
      bar.update(Math.floor(1000 * fraction), { left, doing: printable(doing) });
    });
  } finally {
    bar.stop();
  }
}
