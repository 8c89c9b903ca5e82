import { ClosedError } from "../errors.js";
import { BatchReader } from "./batch.js";
import { through } from "./events.js";
import type { Feed, Follower } from "./feed.js";
import type { Listener } from "./listener.js";
import type { Route } from "./routing.js";
import { awaited, inTurn, Slice } from "./slice.js";
import type { Snapshot } from "./snapshot.js";
import { findStart, type Plan } from "./start.js";
import type { Subject } from "./subject.js";
import type { ChangeEvent } from "./types.js";

interface Waiter {
  readonly position: number;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

let lastId = 0;

/** A watch: a cursor in the journal, and a loop that moves it as fast as the handler allows. */
export class Watcher implements Follower {
  readonly id = ++lastId;
  alive = true;
  cursor: number;
  readonly done: Promise<void>;
  readonly #feed: Feed;
  readonly #subjects: ReadonlyMap<string, Subject>;
  readonly #reader: BatchReader<ChangeEvent>;
  /** Whether events reach the handler just as the feed made them. */
  readonly #direct: boolean;
  readonly #routes: readonly Route[] | undefined;
  readonly #signal: AbortSignal | undefined;
  readonly #slice = new Slice();
  #snapshot: Snapshot<ChangeEvent> | undefined;
  #pastParity = false;
  /** How far a closing store lets it go. */
  #limit = Infinity;
  #waiters: Waiter[] = [];
  #wake: (() => void) | undefined;
  #reason: Error | undefined;
  /** No more calls begin but `error` and `end`, and the cursor stays where it is. */
  #finished = false;

  constructor(
    feed: Feed,
    readonly listener: Listener,
    plan: Plan,
  ) {
    const { subjects, signal } = plan;
    this.#feed = feed;
    this.#subjects = new Map(subjects.map((subject) => [subject.shown.kind, subject]));
    this.#reader = new BatchReader(subjects.map(({ read }) => read));
    this.#direct = subjects.every(({ shown, matches }) => shown.shareable && !matches);
    const routes = subjects.flatMap(({ route }) => route ?? []);
    this.#routes = routes.length === subjects.length ? routes : undefined;
    this.#signal = signal;

    const start = findStart(feed, plan);
    this.cursor = start.cursor;
    this.#snapshot = start.snapshot;
    feed.add(this);
    this.done = this.#run(start.parity, start.refusal);
    signal?.addEventListener("abort", this.#abort);
    if (signal?.aborted) this.stop();
  }

  get kinds(): readonly string[] {
    return this.#reader.kinds;
  }

  /** Resuming from the middle of a snapshot would miss the rest of it, so that has no position. */
  get position(): number {
    return this.#snapshot ? 0 : this.cursor;
  }

  get lag(): number {
    if (!this.alive) return 0;
    const feed = this.#feed;
    return Math.max(
      0,
      feed.look((session, head) => feed.log.count(session, this.cursor, head)),
    );
  }

  wake(): void {
    if (this.#wake) inTurn(this.#wake);
    this.#wake = undefined;
  }

  async caughtUp(): Promise<void> {
    await this.#reach(this.#feed.refresh());
  }

  async runTo(position: number): Promise<void> {
    this.#limit = position;
    this.wake();
    await this.#reach(position).catch(() => {});
    if (!this.alive) await this.done;
  }

  stop(reason?: Error): void {
    if (!this.alive) return;
    this.alive = false;
    this.#reason = reason;
    this.#signal?.removeEventListener("abort", this.#abort);
    this.#snapshot?.discard();
    this.#feed.remove(this);
    this.wake();
  }

  abandon(reason: Error, owed: boolean): void {
    const short = this.alive ? owed || this.#isBehind(this.#limit) : this.listener.calling;
    this.stop();
    if (short) this.#reason ??= reason;
    void this.#finish();
  }

  readonly #abort = (): void => this.stop();

  #isBehind(position: number): boolean {
    return !this.#pastParity || this.cursor < position;
  }

  /** A watch that has failed is level with nothing: its position may be of a history that is gone. */
  #hasReached(position: number): boolean {
    return !this.#reason && !this.#isBehind(position);
  }

  async #reach(position: number): Promise<void> {
    if (this.#hasReached(position)) return;
    if (this.#finished) throw this.#whyEnded();
    await new Promise<void>((resolve, reject) => {
      const before = this.#waiters.findLastIndex((it) => it.position <= position);
      this.#waiters.splice(before + 1, 0, { position, resolve, reject });
    });
  }

  async #run(parity: number, refusal: Error | undefined): Promise<void> {
    await new Promise<void>(inTurn);
    if (this.#finished) return;
    try {
      await this.listener.call("started", this.id);
      if (refusal) throw refusal;
      await this.#deliverSnapshot();
      while (this.alive && this.cursor < parity) await this.#deliverBatch(parity);
      if (this.alive) {
        await this.listener.call("parity", parity);
        this.#pastParity = !this.#finished;
      }
      while (this.alive) {
        this.#releaseWaiters();
        const until = Math.min(this.#feed.head, this.#limit);
        await (this.cursor < until ? this.#deliverBatch(until) : this.#sleep());
      }
    } catch (error) {
      this.stop(error as Error);
    }
    await this.#finish();
  }

  async #deliverSnapshot(): Promise<void> {
    while (this.alive && this.#snapshot) {
      const events = this.#slice.isOverNow() ? [] : this.#snapshot.take();
      if (!events) this.#snapshot = undefined;
      else if (events.length) await this.#deliver(events);
      else await new Promise<void>(inTurn);
    }
  }

  async #deliverBatch(until: number): Promise<void> {
    if (this.#slice.isOverNow()) await new Promise<void>(inTurn);
    if (!this.alive) return;
    const batch = this.#feed.read(this.#reader, this.cursor, until);
    const routes = this.#feed.crowded && batch.events.length > 1 ? this.#routes : undefined;
    const events = routes ? batch.index.select(routes) : batch.events;
    // The read may have found that the file has another history now.
    if (!this.alive || !(await this.#deliver(events))) return;
    this.cursor = batch.end;
    if (batch.barrier) throw batch.barrier;
  }

  /** Whether all the events were handled before the watch ended. */
  async #deliver(events: readonly ChangeEvent[]): Promise<boolean> {
    for (const shared of events) {
      if (this.#slice.isOver()) await new Promise<void>(inTurn);
      if (!this.alive) return false;
      const event = this.#direct || !shared.id ? shared : this.#adapt(shared);
      const pending = event && this.listener.call(event.action, event);
      if (pending) {
        awaited.begin();
        await pending;
        awaited.end();
        if (this.#finished) return false;
      }
      if (shared.id) this.cursor = shared.id;
      if (this.#waiters.length) this.#releaseWaiters();
    }
    return true;
  }

  #adapt(shared: ChangeEvent): ChangeEvent | undefined {
    const { read, shown, matches } = this.#subjects.get(shared.kind) as Subject;
    const event = matches ? through(matches, shared) : shared;
    return event && (read !== shown || !shown.shareable) ? shown.copy(event) : event;
  }

  #sleep(): Promise<void> {
    this.#feed.wakeLater(this);
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #releaseWaiters(): void {
    while (this.#waiters[0] && this.#hasReached(this.#waiters[0].position)) {
      this.#waiters.shift()?.resolve();
    }
  }

  async #finish(): Promise<void> {
    if (this.#finished) return;
    this.#finished = true;
    this.#releaseWaiters();
    if (this.#reason) await this.listener.call("error", this.#reason);
    for (const { reject } of this.#waiters.splice(0)) reject(this.#whyEnded());
    await this.listener.call("end");
    this.#feed.unfinished.delete(this);
  }

  #whyEnded(): Error {
    return this.#reason ?? new ClosedError("The watch ended before it caught up. Watch again.");
  }
}
