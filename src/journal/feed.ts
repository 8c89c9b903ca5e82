import { clearInterval, setImmediate, setInterval } from "node:timers";
import type { Pool } from "../pool/pool.js";
import type { Batch, BatchReader } from "./batch.js";
import type { Listener } from "./listener.js";
import { head } from "./log.js";

/** A watch, as the feed sees it. */
export interface Follower {
  /** The position from which it has yet to go on. */
  readonly cursor: number;
  readonly listener: Listener;
  /** Whether it has calls to make, or to finish, before it is level with `position`. */
  isBehind(position: number): boolean;
  wake(): void;
  caughtUp(): Promise<void>;
  /** Ends it, giving the reason where there is one, and resolves after its handler's `end`. */
  stop(reason?: Error): Promise<void>;
  /** As `stop`, without waiting for the call that is under way. */
  abandon(reason: Error): void;
}

const POLL_MS = 50;
const CACHED_BATCHES = 32;

/** The feeds of this process that have live watches. */
const watched = new Set<Feed>();

/** Tells the live watches of commits, and reads each batch once for all of them. */
export class Feed {
  readonly followers = new Set<Follower>();
  /** The newest position known to be committed. */
  head = 0;
  readonly #batches = new Map<string, Batch>();
  #batchesUsed = false;
  #poll: NodeJS.Timeout | undefined;
  #waking = false;

  constructor(
    readonly pool: Pool,
    /** Takes the errors that no handler does. */
    readonly report: (error: unknown) => void,
  ) {}

  add(follower: Follower): void {
    this.followers.add(follower);
    watched.add(this);
    // Finds other processes' commits, and keeps this process alive.
    this.#poll ??= setInterval(() => this.#tick(), POLL_MS);
  }

  remove(follower: Follower): void {
    this.followers.delete(follower);
    if (this.followers.size) return;
    watched.delete(this);
    clearInterval(this.#poll);
    this.#poll = undefined;
    this.#batches.clear();
  }

  /** Wakes the watches on a later turn of the event loop, never on the writer's stack. */
  advance(position: number): void {
    if (position <= this.head) return;
    this.head = position;
    if (this.#waking || !this.followers.size) return;
    this.#waking = true;
    setImmediate(() => {
      this.#waking = false;
      for (const follower of this.followers) follower.wake();
    });
  }

  /** The newest position in the file. */
  refresh(): number {
    const position = this.pool.read(head);
    this.pool.checkFile();
    this.advance(position);
    return position;
  }

  /** The lowest position that a watch on this file still needs, through any store. */
  readonly needed = (): number => {
    let lowest = Infinity;
    for (const { pool, followers } of watched) {
      if (pool.identity !== this.pool.identity) continue;
      for (const { cursor } of followers) lowest = Math.min(lowest, cursor);
    }
    return lowest;
  };

  read(reader: BatchReader, after: number, until: number): Batch {
    this.#batchesUsed = true;
    const key = after + reader.key;
    const cached = this.#batches.get(key);
    if (cached && cached.end <= until) return cached;

    const batch = this.pool.read((session) => reader.read(session, after, until));
    if (this.followers.size > 1) this.#batches.set(key, batch);
    if (this.#batches.size > CACHED_BATCHES) {
      const [oldest = ""] = this.#batches.keys();
      this.#batches.delete(oldest);
    }
    return batch;
  }

  #tick(): void {
    if (!this.#batchesUsed) this.#batches.clear();
    this.#batchesUsed = false;
    try {
      this.refresh();
    } catch (error) {
      for (const follower of this.followers) void follower.stop(error as Error);
    }
  }
}
