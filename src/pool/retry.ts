import { setTimeout as sleep } from "node:timers/promises";
import { isThenable } from "../arguments.js";
import { BusyError } from "../errors.js";

/** Short enough to meet the pause that a busy store makes for others. */
const LONGEST_PAUSE = 2;

/** Waits out another connection's lock on timers, where SQLite's own wait would block the thread. */
export async function retryWhileBusy<T>(
  deadline: number,
  attempt: () => T | Promise<T>,
): Promise<T> {
  for (let pause = 1; ; pause = Math.min(pause * 2, LONGEST_PAUSE)) {
    try {
      const result = attempt();
      return isThenable(result) ? await result : result;
    } catch (error) {
      if (!(error instanceof BusyError)) throw error;
      if (performance.now() >= deadline) {
        throw new BusyError(
          "Another process or store held the file's lock past the timeout. " +
            "Shorten its transactions, or raise the timeout option.",
          { cause: error.cause },
        );
      }
    }
    await sleep(pause);
  }
}
