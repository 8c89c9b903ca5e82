export interface Backoff {
  readonly min: number;
  readonly max: number;
}

const JITTER = 0.2;

/** The wait after some failures in a row. The jitter keeps those who failed together apart, at `max` too. */
export function delayAfter(failures: number, { min, max }: Backoff): number {
  const base = Math.min(min * 2 ** (failures - 1), max / (1 + JITTER));
  return Math.max(min, base * (1 + JITTER * Math.random()));
}
