import { setImmediate as nextTurn } from "node:timers/promises";
import { ClosedError } from "../errors.js";
import { BatchReader } from "./batch.js";
import { through } from "./events.js";
import type { Feed, Follower } from "./feed.js";
import { Listener } from "./listener.js";
import { Slice } from "./slice.js";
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
  readonly listener: Listener;
  readonly #feed: Feed;
  readonly #subjects: ReadonlyMap<string, Subject>;
  readonly #reader: BatchReader;
  /** Whether events reach the handler just as the feed made them. */
  readonly #direct: boolean;
  readonly #signal: AbortSignal | undefined;
  readonly #slice = new Slice();
  readonly #running: Promise<void>;
  #snapshot: Snapshot | undefined;
  #pastParity = false;
  #waiters: Waiter[] = [];
  #wake: (() => void) | undefined;
  #reason: Error | undefined;
  #finished = false;

  constructor(feed: Feed, handler: unknown, plan: Plan) {
    const { subjects, signal } = plan;
    this.#feed = feed;
    this.listener = new Listener(handler, feed.report);
    this.#subjects = new Map(subjects.map((subject) => [subject.events.kind, subject]));
    this.#reader = new BatchReader(subjects);
    this.#direct = subjects.every(({ events, matches }) => events.shareable && !matches);
    this.#signal = signal;

    const start = findStart(feed.pool, plan);
    this.cursor = start.cursor;
    this.#snapshot = start.snapshot;
    feed.add(this);
    feed.advance(start.parity);
    this.#running = this.#run(start.parity, start.refusal);
    signal?.addEventListener("abort", this.#abort);
    if (signal?.aborted) this.#abort();
  }

  /** Resuming from the middle of a snapshot would miss the rest of it, so that has no position. */
  get position(): number {
    return this.#snapshot ? 0 : this.cursor;
  }

  get lag(): number {
    return this.alive ? Math.max(0, this.#feed.refresh() - this.cursor) : 0;
  }

  isBehind(position: number): boolean {
    return !this.#pastParity || this.cursor < position;
  }

  wake(): void {
    this.#wake?.();
    this.#wake = undefined;
  }

  async caughtUp(): Promise<void> {
    const position = this.#feed.refresh();
    if (!this.isBehind(position)) return;
    if (this.#finished) throw this.#whyEnded();
    await new Promise<void>((resolve, reject) => this.#waiters.push({ position, resolve, reject }));
  }

  stop(reason?: Error): Promise<void> {
    if (this.alive) {
      this.alive = false;
      this.#reason = reason;
      this.#signal?.removeEventListener("abort", this.#abort);
      this.#snapshot?.discard();
      this.#feed.remove(this);
      this.wake();
    }
    return this.#running;
  }

  abandon(reason: Error): void {
    void this.stop(reason);
    void this.#finish();
  }

  readonly #abort = (): void => void this.stop();

  async #run(parity: number, refusal: Error | undefined): Promise<void> {
    await this.#yield();
    if (this.#finished) return;
    try {
      await this.listener.call("started", this.id);
      if (refusal) throw refusal;
      await this.#deliverSnapshot();
      while (this.alive && this.cursor < parity) await this.#deliverBatch(parity);
      if (this.alive) {
        await this.listener.call("parity", parity);
        this.#pastParity = true;
      }
      while (this.alive) {
        this.#releaseWaiters();
        if (this.cursor < this.#feed.head) await this.#deliverBatch(this.#feed.head);
        else await this.#sleep();
      }
    } catch (error) {
      void this.stop(error as Error);
    }
    await this.#finish();
  }

  async #deliverSnapshot(): Promise<void> {
    while (this.alive && this.#snapshot) {
      const events = this.#snapshot.take();
      if (!events) this.#snapshot = undefined;
      else if (events.length) await this.#deliver(events);
      else await this.#yield();
    }
  }

  async #deliverBatch(until: number): Promise<void> {
    const batch = this.#feed.read(this.#reader, this.cursor, until);
    if (!(await this.#deliver(batch.events))) return;
    this.cursor = batch.end;
    if (batch.barrier) throw batch.barrier;
    if (this.#slice.isOver()) await this.#yield();
  }

  /** Whether all the events were handled before the watch ended. */
  async #deliver(events: readonly ChangeEvent[]): Promise<boolean> {
    for (const shared of events) {
      if (!this.alive) return false;
      const event = this.#direct ? shared : this.#adapt(shared);
      const pending = event && this.listener.call(event.action, event);
      if (pending) await pending;
      if (shared.id) this.cursor = shared.id;
      if (this.#waiters.length) this.#releaseWaiters();
      if (this.#slice.isOver()) await this.#yield();
    }
    return true;
  }

  #adapt(shared: ChangeEvent): ChangeEvent | undefined {
    const { events, matches } = this.#subjects.get(shared.kind) as Subject;
    const event = matches && shared.id ? through(matches, shared) : shared;
    return event && shared.id && !events.shareable ? events.copy(event) : event;
  }

  async #sleep(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.#wake = resolve;
    });
    this.#slice.restart();
  }

  async #yield(): Promise<void> {
    await nextTurn();
    this.#slice.restart();
  }

  /** Waiters come in the order of their positions. */
  #releaseWaiters(): void {
    while (this.#waiters[0] && !this.isBehind(this.#waiters[0].position)) {
      this.#waiters.shift()?.resolve();
    }
  }

  async #finish(): Promise<void> {
    if (this.#finished) return;
    this.#finished = true;
    this.#releaseWaiters();
    if (this.#reason) await this.listener.error(this.#reason);
    for (const { reject } of this.#waiters.splice(0)) reject(this.#whyEnded());
    await this.listener.call("end");
  }

  #whyEnded(): Error {
    return this.#reason ?? new ClosedError("The watch ended before it caught up. Watch again.");
  }
}
