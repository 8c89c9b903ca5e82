import { clearInterval, setInterval } from "node:timers";
import { setImmediate as nextTurn } from "node:timers/promises";
import { StorageError } from "../errors.js";
import type { Feed } from "../journal/feed.js";
import type { Retention } from "../journal/retention.js";
import type { Checkpoints } from "../pool/checkpoints.js";
import { isFull } from "../pool/translate.js";

/** The least time for which a sweep keeps the writer while others wait. */
const TURN_MS = 20;
/** On a full disk the trimming itself needs room, so it goes in small steps. */
const CRAMPED_STEP = 50;

/** Trims what the store's own commits do not: after a large one, at open, while idle, on a full disk. */
export class Sweeper {
  readonly #timer: NodeJS.Timeout;
  #sweeping: Promise<void> | undefined;
  #turn: Promise<boolean> | undefined;
  #stopped = false;
  #failing = false;

  constructor(
    private readonly feed: Feed,
    private readonly retention: Retention,
    private readonly checkpoints: Checkpoints,
    minAge: number,
  ) {
    this.#timer = tickWhileReachable(new WeakRef(this), Math.min(Math.max(minAge / 4, 50), 1000));
  }

  /**
   * Trims all that is due, and never rejects. `turn` is how long it may keep the writer at a time:
   * as long as the write before it, so that it keeps up with any run of them.
   */
  sweep(turn = 0): Promise<void> {
    this.#sweeping ??= this.#sweep(Math.max(turn, TURN_MS)).finally(() => {
      this.#sweeping = undefined;
    });
    return this.#sweeping;
  }

  /** For a caller that has the writer and has met a full disk. Says whether another try may succeed. */
  async makeRoom(): Promise<boolean> {
    try {
      const due = this.#isDue();
      await this.checkpoints.truncate();
      while (due && this.#step(CRAMPED_STEP)) await this.checkpoints.truncate();
      return true;
    } catch {
      return false;
    }
  }

  /** Resolves once the writer that it had has gone to the next in line. */
  async stop(): Promise<void> {
    this.#stopped = true;
    clearInterval(this.#timer);
    if (this.#turn) await this.#turn.catch(() => {}).then(() => nextTurn());
  }

  async #sweep(turn: number): Promise<void> {
    const { writerGate } = this.feed.pool;
    try {
      for (let more = this.#isDue(); more && !this.#stopped; ) {
        await writerGate.enter();
        this.#turn = writerGate.excuse(this.#stepFor(turn)).finally(() => {
          this.#turn = undefined;
          writerGate.leave();
        });
        more = await this.#turn;
      }
      this.#failing = false;
    } catch (error) {
      // A lock that is taken, or a migration by another process, is no fault. The next tick tries again.
      if (!(error instanceof StorageError) || this.#stopped || this.#failing) return;
      this.#failing = true;
      this.feed.report(error);
    }
  }

  async #stepFor(turn: number): Promise<boolean> {
    const until = performance.now() + turn;
    try {
      do {
        await this.checkpoints.beforeWrite();
        if (!this.#step()) return false;
        await nextTurn();
      } while (performance.now() < until);
      return true;
    } catch (error) {
      if (isFull(error) && (await this.makeRoom())) return false;
      throw error;
    }
  }

  #isDue(): boolean {
    return this.feed.look((session) => this.retention.hasWork(session));
  }

  #step(most?: number): boolean {
    const session = this.feed.pool.writer;
    session.run("BEGIN IMMEDIATE");
    try {
      this.retention.see(this.feed.observe(session));
      const more = this.retention.trim(session, most);
      session.run("COMMIT");
      this.checkpoints.afterCommit();
      return more;
    } finally {
      session.rollback();
    }
  }
}

/** The timer keeps alive neither the process nor a store that was dropped without a close. */
function tickWhileReachable(sweeper: WeakRef<Sweeper>, every: number): NodeJS.Timeout {
  const timer = setInterval(() => sweeper.deref()?.sweep() ?? clearInterval(timer), every);
  return timer.unref();
}
