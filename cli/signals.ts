import { constants } from 'node:os';

/** Unlike death by a signal, an exit removes the temporary files. `onInterrupt` may claim a Ctrl-C by returning true. */
export function exitOnSignals(onInterrupt: () => boolean = () => false): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => (signal === 'SIGINT' && onInterrupt()) || process.exit(128 + constants.signals[signal]));
  }
}
