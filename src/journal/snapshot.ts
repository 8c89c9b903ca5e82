import { setImmediate } from "node:timers";
import type { Connection } from "../pool/connection.js";
import { atOneMoment } from "../pool/pool.js";
import type { Session } from "../pool/session.js";
import { Spool } from "../pool/spool.js";
import type { Feed } from "./feed.js";

const SLICE_MS = 5;

/** How to read the rows of one model, and what to make of each. */
interface Source<T> {
  scan(session: Session): Iterable<unknown[]>;
  decode(row: unknown[]): T;
}

/**
 * The rows of one moment. They are copied out of their read transaction a slice at a time, at the
 * disk's pace and not the handler's, so that a stalled handler pins no WAL.
 */
export class Snapshot<T> {
  readonly #parts: { readonly source: Source<T>; readonly spool: Spool }[];
  #position = 0;
  /** Present while there are rows left to copy. */
  #copying: { readonly session: Connection; readonly steps: Generator<void> } | undefined;
  #failure: unknown;

  constructor(
    private readonly feed: Feed,
    sources: readonly Source<T>[],
  ) {
    const { pool } = feed;
    this.#parts = sources.map((source) => ({ source, spool: new Spool(pool.scratch) }));
    const leased = pool.tryLease();
    if (leased) {
      this.#copying = { session: leased, steps: this.#copy(leased) };
      this.#keepCopying();
      if (this.#failure) throw this.#failure;
    } else {
      // The moment is the call's, so with no reader to hold it the copy is made in one go.
      pool.read((session) => atOneMoment(session, () => [...this.#copy(session)]));
    }
  }

  get position(): number {
    return this.#position;
  }

  /** The next rows; none where they are yet to be copied; `undefined` after the last. */
  take(): T[] | undefined {
    if (this.#failure) throw this.#failure;
    for (const { source, spool } of this.#parts) {
      const rows = spool.take();
      if (rows.length) return rows.map((row) => source.decode(row));
    }
    return this.#copying && [];
  }

  discard(): void {
    this.#stop();
    for (const { spool } of this.#parts) spool.discard();
  }

  readonly #keepCopying = (): void => {
    try {
      if (this.#copying?.steps.next().done) this.#stop();
    } catch (error) {
      this.#failure = error;
      this.#stop();
    }
    if (this.#copying) setImmediate(this.#keepCopying);
  };

  /** Yields at the end of each slice. */
  *#copy(session: Session): Generator<void> {
    this.#position = this.feed.observe(session);
    let deadline = performance.now() + SLICE_MS;
    for (const { source, spool } of this.#parts) {
      for (const row of source.scan(session)) {
        spool.push(row);
        if (performance.now() < deadline) continue;
        yield;
        deadline = performance.now() + SLICE_MS;
      }
    }
  }

  #stop(): void {
    if (!this.#copying) return;
    const { session, steps } = this.#copying;
    this.#copying = undefined;
    steps.return(undefined);
    this.feed.pool.release(session);
  }
}
