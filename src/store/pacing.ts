import { setImmediate } from "node:timers";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { awaited } from "../journal/slice.js";
import type { Steps } from "../pool/steps.js";

/** Awaited writes chain through microtasks. After this long, timers, I/O and watches get a turn. */
const SLICE_MS = 4;
const LONGEST_SHARE_MS = 100;
/** SQLite has no queue for its lock, so a store that has kept it this long leaves it free a moment. */
const HOLD_MS = 250;
const PAUSE_MS = 5;

/** Keeps a run of writes from starving the event loop, the handlers, and other processes. */
export class Pacing {
  #turnBegan: number | undefined;
  #heldSince = 0;
  #releasedAt = -Infinity;

  /** What a write must wait for before it takes the lock, if anything. */
  beforeLock(): Promise<void> | undefined {
    const now = performance.now();
    if (now - this.#releasedAt > PAUSE_MS) this.#heldSince = now;
    if (now - this.#heldSince <= HOLD_MS) return this.#turn(now);
    this.#heldSince = now;
    return sleep(PAUSE_MS);
  }

  released(): void {
    this.#releasedAt = performance.now();
  }

  async run<T>(steps: Steps<T>): Promise<T> {
    for (;;) {
      const step = steps.next();
      if (step.done) return step.value;
      if (typeof step.value === "object") await step.value;
      else if (this.#used(performance.now()) > SLICE_MS) await this.#share(SLICE_MS);
    }
  }

  #turn(now: number): Promise<void> | undefined {
    const used = this.#used(now);
    const due = used > SLICE_MS || (used > 0 && awaited.needTurns(now));
    return due ? this.#share(Math.min(used, LONGEST_SHARE_MS)) : undefined;
  }

  /** How long this turn of the event loop has had writes. */
  #used(now: number): number {
    if (this.#turnBegan === undefined) {
      this.#turnBegan = now;
      setImmediate(() => {
        this.#turnBegan = undefined;
      });
    }
    return now - this.#turnBegan;
  }

  /** An async handler may need a turn for each event. While they get on, they get as long as the writes had. */
  async #share(time: number): Promise<void> {
    const until = performance.now() + time;
    let settled: number;
    do {
      ({ settled } = awaited);
      await nextTurn();
    } while (awaited.settled !== settled && performance.now() < until);
    this.#used(performance.now());
  }
}
