// All watches of a thread share one time slice in each turn of the event loop.
import { setImmediate } from "node:timers";

const SLICE_MS = 10;
const QUICK_MS = 0.05;
const LONGEST_STRIDE = 16;
/** A handler that has waited longer than this is not waiting for the thread. */
const LIVELY_MS = 50;

/** Those who wait for time in a slice, first come, first served. */
const queue: (() => void)[] = [];
let began: number | undefined;
let scheduled = false;

function schedule(): void {
  if (scheduled) return;
  scheduled = true;
  setImmediate(async () => {
    scheduled = false;
    began = undefined;
    while (queue.length && !isSpent(performance.now())) {
      queue.shift()?.();
      // Lets that one run, before the clock is read for the next.
      await undefined;
    }
  });
}

function isSpent(now: number): boolean {
  if (began === undefined) {
    began = now;
    schedule();
  }
  return now - began > SLICE_MS;
}

/** Calls `resume` in a later turn of the event loop, once the slice has time for it. */
export function inTurn(resume: () => void): void {
  queue.push(resume);
  schedule();
}

/** Tells one watch when the slice is used up. */
export class Slice {
  #checked = 0;
  #stride = 1;
  #steps = 0;

  /** Called before each step. Reading the clock costs more than a quick handler, so those go in strides. */
  isOver(): boolean {
    return ++this.#steps >= this.#stride && this.isOverNow();
  }

  isOverNow(): boolean {
    const now = performance.now();
    this.#stride = now - this.#checked < QUICK_MS ? Math.min(this.#stride * 2, LONGEST_STRIDE) : 1;
    this.#steps = 0;
    this.#checked = now;
    return isSpent(now);
  }
}

/** The handlers' promises. Each may need a turn of the event loop, which a run of writes must grant. */
export const awaited = {
  pending: 0,
  settled: 0,
  latest: 0,
  begin(): void {
    this.pending++;
    this.latest = performance.now();
  },
  end(): void {
    this.pending--;
    this.settled++;
  },
  needTurns(now: number): boolean {
    return this.pending > 0 && now - this.latest < LIVELY_MS;
  },
};
