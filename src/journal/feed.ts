import { clearInterval, setInterval } from "node:timers";
import { atOneMoment, type Pool } from "../pool/pool.js";
import type { Session } from "../pool/session.js";
import { type Batch, type BatchReader, compacted, REWOUND } from "./batch.js";
import type { Listener } from "./listener.js";
import { type Log, log, logOf, type Mark, readFormat } from "./log.js";
import { BatchIndex } from "./routing.js";
import type { ChangeEvent } from "./types.js";

/** A watch, as the feed and a closing store see it. */
export interface Follower {
  readonly alive: boolean;
  /** The position from which it has yet to go on. */
  readonly cursor: number;
  readonly kinds: readonly string[];
  readonly listener: Listener;
  /** Resolves after its handler's `end`. */
  readonly done: Promise<void>;
  wake(): void;
  /** Lets it go no further than `position`, and resolves once it is there or has ended. */
  runTo(position: number): Promise<void>;
  /** Ends it after the call that is under way, giving the reason where there is one. */
  stop(reason?: Error): void;
  /** Ends it at once. It gets the reason where it is short of its last `runTo`, or is `owed` later changes. */
  abandon(reason: Error, owed: boolean): void;
}

export interface SharedBatch extends Batch<ChangeEvent> {
  readonly index: BatchIndex;
}

const POLL_MS = 50;
const CROWD = 8;
const CACHE = { batches: 64, bytes: 8 * 1024 * 1024 };

/** The feeds of this thread that have live watches. */
const watched = new Set<Feed>();

/** Tells the live watches of commits, and reads each batch once for all of them. */
export class Feed {
  /** The watches that have calls to make or to finish, ended ones included. */
  readonly unfinished = new Set<Follower>();
  /** Others than watches for whom this store keeps the journal. */
  readonly pins = new Set<{ readonly cursor: number }>();
  /** The newest position known to be committed. */
  head = 0;
  schemaVersion: number | undefined;
  log: Log = log;
  readonly #live = new Set<Follower>();
  readonly #batches = new Map<string, SharedBatch>();
  #cachedBytes = 0;
  #batchesUsed = false;
  #mark: Mark | undefined;
  #poll: NodeJS.Timeout | undefined;
  /** The watches that have nothing to do until the head moves. */
  readonly #sleepers = new Set<Follower>();

  constructor(
    readonly pool: Pool,
    /** Takes the errors that no handler does. */
    readonly report: (error: unknown) => void,
  ) {}

  /** Whether enough watches share a batch for an index of it to pay. */
  get crowded(): boolean {
    return this.#live.size >= CROWD;
  }

  add(follower: Follower): void {
    this.#live.add(follower);
    this.unfinished.add(follower);
    watched.add(this);
    // Finds other processes' commits, and keeps this process alive.
    this.#poll ??= setInterval(() => this.#tick(), POLL_MS);
  }

  remove(follower: Follower): void {
    this.#live.delete(follower);
    this.#sleepers.delete(follower);
    if (this.#live.size) return;
    watched.delete(this);
    clearInterval(this.#poll);
    this.#poll = undefined;
    this.#forgetBatches();
  }

  wakeLater(follower: Follower): void {
    this.#sleepers.add(follower);
  }

  advance(mark: Mark): void {
    if (mark[0] <= this.head) return;
    this.#mark = mark;
    [this.head] = mark;
    if (!this.#sleepers.size) return;
    for (const follower of this.#sleepers) follower.wake();
    this.#sleepers.clear();
  }

  /**
   * The newest position, as a session that holds one moment sees it. Restoring a backup into the
   * file changes its schema version, so only then can its history have become another.
   */
  observe(session: Session): number {
    const version = session.value<number>("PRAGMA schema_version");
    const changed = version !== this.schemaVersion;
    if (changed) this.log = logOf(readFormat(session));
    const mark = this.log.mark(session);
    const doubtful = changed || mark[0] < this.head;
    if (doubtful && this.#mark && !this.log.follows(session, this.#mark)) {
      for (const follower of this.#live) follower.stop(compacted(follower.cursor, REWOUND));
      this.head = 0;
    }
    this.schemaVersion = version;
    this.advance(mark);
    return mark[0];
  }

  /** Reads the file as it is now, with the newest position. */
  look<T>(work: (session: Session, head: number) => T): T {
    return this.pool.read((session) =>
      atOneMoment(session, () => work(session, this.observe(session))),
    );
  }

  /** The newest position in the file. */
  refresh(): number {
    const position = this.look((_, head) => head);
    this.pool.checkFile();
    return position;
  }

  /** The lowest position that a watch on this file still needs, through any store. */
  readonly needed = (): number => {
    let lowest = Math.min(...[...this.pins].map(({ cursor }) => cursor));
    for (const feed of watched) {
      if (feed.pool.identity !== this.pool.identity) continue;
      for (const { cursor } of feed.#live) lowest = Math.min(lowest, cursor);
    }
    return lowest;
  };

  read(reader: BatchReader<ChangeEvent>, after: number, until: number): SharedBatch {
    this.#batchesUsed = true;
    const key = after + reader.key;
    const cached = this.#batches.get(key);
    if (cached && cached.end <= until) return cached;

    const read = this.look((session) => reader.read(session, this.log, after, until));
    const batch = { ...read, index: new BatchIndex(read.events) };
    if (this.#live.size > 1 && !cached) this.#remember(key, batch);
    return batch;
  }

  #remember(key: string, batch: SharedBatch): void {
    for (const [oldest, { bytes }] of this.#batches) {
      if (this.#batches.size < CACHE.batches && this.#cachedBytes < CACHE.bytes) break;
      this.#batches.delete(oldest);
      this.#cachedBytes -= bytes;
    }
    this.#batches.set(key, batch);
    this.#cachedBytes += batch.bytes;
  }

  #forgetBatches(): void {
    this.#batches.clear();
    this.#cachedBytes = 0;
  }

  #tick(): void {
    if (!this.#batchesUsed) this.#forgetBatches();
    this.#batchesUsed = false;
    try {
      this.refresh();
    } catch (error) {
      for (const follower of this.#live) follower.stop(error as Error);
    }
  }
}
