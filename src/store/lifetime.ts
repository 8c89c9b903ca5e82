import { AsyncLocalStorage } from "node:async_hooks";
import { ClosedError } from "../errors.js";
import type { Feed, Follower } from "../journal/feed.js";
import { Gate } from "../pool/gate.js";
import { closedError } from "../pool/session.js";
import type { Committer } from "./committer.js";

/** The positions after which, and up to which, a commit's changes lie. */
type Span = readonly [after: number, last: number];

const LOOP_MS = 5000;

/** Knows the work that has begun on a store, and lets it finish, for as long as `timeout`, at the close. */
export class Lifetime {
  /** The controllers, mirrors and replicas that have yet to begin their stop. */
  readonly services = new Set<{ readonly stopsLast?: () => boolean; stop(): Promise<void> }>();
  readonly #inHandler = new AsyncLocalStorage<true>();
  /** Calls that have yet to reach the writer, and the work of `#unmarked`. */
  readonly #begun = new Gate(Infinity, 0, closedError);
  /** How much work is under way whose writes cannot be told from anyone else's. */
  #unmarked = 0;
  readonly #loops = new Set<() => void>();
  readonly #waiting = new Set<(error: Error) => void>();
  /** The position of this store's last commit since the close began. */
  #lastOwn = 0;
  #admittedUnmarked = false;
  #closing = false;
  #closed = Promise.resolve();
  #over = false;

  constructor(
    private readonly feed: Feed,
    private readonly committer: Committer,
  ) {}

  get closing(): boolean {
    return this.#closing;
  }

  /** Whether a close has stopped waiting for the work that had begun. */
  get over(): boolean {
    return this.#over;
  }

  /** Work that has begun may begin more. Anyone else who did could keep the store from closing. */
  admit(): void {
    if (!this.#closing || (!this.#over && this.#isOfBegunWork())) return;
    throw closedError();
  }

  /** The close waits until the result is called, once. With `writes`, it admits new work meanwhile. */
  hold(writes: boolean): () => void {
    this.#begun.tryEnter();
    if (writes) this.#unmarked++;
    return () => {
      if (writes) this.#unmarked--;
      this.#begun.leave();
    };
  }

  /** Waits for what a caller supplies, which may never come, but not past the end of a close. */
  unlessOver<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#waiting.add(reject);
      work.then(resolve, reject).finally(() => this.#waiting.delete(reject));
    });
  }

  /** As `hold`, for the body of a loop. It may be waiting for the close itself, so it has less time. */
  holdLoop(): () => void {
    const release = this.hold(true);
    const end = (): void => void (this.#loops.delete(end) && release());
    this.#loops.add(end);
    return end;
  }

  close(): Promise<void> {
    if (!this.#closing) {
      this.#closing = true;
      this.#closed = this.#run();
    }
    return this.#closed;
  }

  #isOfBegunWork(): boolean {
    if (this.#inHandler.getStore()) return true;
    if ([...this.feed.unfinished].some(({ listener }) => listener.hasUnmarkedCall)) return true;
    this.#admittedUnmarked ||= this.#unmarked > 0;
    return this.#unmarked > 0;
  }

  async #run(): Promise<void> {
    const { pool, unfinished } = this.feed;
    const { timeout } = pool.options;
    for (const { listener } of unfinished) listener.mark(this.#inHandler);
    let timer: NodeJS.Timeout | undefined;
    const deadline = new Promise((resolve) => {
      timer = setTimeout(resolve, timeout);
    });
    // A body is given up at its second sighting.
    let seen = [...this.#loops];
    const loopTimer = setInterval(() => {
      for (const end of seen) end();
      seen = [...this.#loops];
    }, LOOP_MS);
    try {
      await Promise.race([this.#drain(), deadline]);
      await this.committer.finish();
      while (this.committer.committing) await this.committer.committing;
    } finally {
      clearTimeout(timer);
      clearInterval(loopTimer);
      this.#over = true;
      const late = new ClosedError(
        `The store closed with events that this watch had not handled within ${timeout} ms. ` +
          "Resume from watch.position, or raise the timeout option.",
      );
      for (const reject of this.#waiting) reject(closedError());
      // A leader has what is committed to publish yet. That waits for NATS, and for no user's code.
      const parting = [...this.services].flatMap((service) => {
        const stopped = service.stop();
        return service.stopsLast?.() ? [stopped] : [];
      });
      // From here on nothing commits, not even from the last calls of the handlers.
      const closed = this.committer.close(Promise.all(parting));
      for (const follower of [...unfinished]) {
        follower.abandon(late, this.#changesFor(follower, [follower.cursor, this.#lastOwn]) > 0);
      }
      this.#inHandler.disable();
      await closed;
    }
  }

  /**
   * Watches go as far as the position of the call, and then to each of this store's later commits
   * that concerns them. One that has to pass others' changes on the way goes no further after that,
   * since handling those could make it write, and pass more, without end.
   */
  async #drain(): Promise<void> {
    const { feed, committer } = this;
    const own: Span[] = [];
    committer.onCommit = (after, last) => {
      own.push([after, last]);
      this.#lastOwn = last;
    };
    for (const service of this.services) if (!service.stopsLast?.()) void service.stop();
    const start = this.#orElse(feed.head, () => feed.refresh());
    const targets = new Map([...feed.unfinished].map((follower) => [follower, start]));
    const insatiable = new Set<Follower>();
    for (let round = 0; !this.#over; round++) {
      await Promise.all([...targets].map(([follower, target]) => follower.runTo(target)));
      await this.#rest();
      const commits = own.splice(0);
      if (!commits.length) break;
      for (const [follower, reached] of targets) {
        if (!follower.alive || insatiable.has(follower)) continue;
        const concern = (span: Span): number => this.#changesFor(follower, span);
        const last = commits.findLast(concern)?.[1];
        if (last === undefined) continue;
        targets.set(follower, last);
        const ours = commits.reduce((sum, span) => sum + concern(span), 0);
        const mixed = this.#admittedUnmarked && round > 0;
        if (mixed || concern([reached, last]) > ours) insatiable.add(follower);
      }
    }
    for (const follower of targets.keys()) follower.stop();
    await Promise.all([...targets.keys()].map(({ done }) => done));
    await this.#rest();
    await Promise.all([...this.services].map((service) => service.stop()));
  }

  /** Changes that have been trimmed count as one. */
  #changesFor({ kinds }: Follower, [after, last]: Span): number {
    const { feed } = this;
    if (last <= after) return 0;
    return this.#orElse(0, () =>
      feed.look(
        (session) =>
          feed.log.countOf(session, kinds, after, last) ||
          Number(feed.log.lacks(session, kinds, after)),
      ),
    );
  }

  /** A file that cannot be read has nothing more to deliver, and must still be closed. */
  #orElse(fallback: number, read: () => number): number {
    try {
      return read();
    } catch {
      return fallback;
    }
  }

  async #rest(): Promise<void> {
    const { pool } = this.feed;
    while (!pool.idle || !this.#begun.idle) {
      await Promise.all([pool.whenIdle(), this.#begun.whenIdle()]);
    }
  }
}
