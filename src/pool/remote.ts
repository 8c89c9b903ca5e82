// SQLite commits in one call, whose time grows with the transaction: where that has outgrown the
// page cache, it reads its whole part of the WAL again to renew the checksums. A connection cannot
// change threads, so a large transaction is made on another from its start.
import { StorageError } from "../errors.js";
import {
  type Batched,
  type Call,
  closedError,
  type Params,
  type Result,
  Session,
  type Tracer,
} from "./session.js";
import type { Steps } from "./steps.js";
import { failureOf, type Reply, Thread, toCalls } from "./thread.js";

/** The size from which a write is worth a thread. Below it the commit takes a few tens of milliseconds. */
export const LARGE_BYTES = 8 * 1024 * 1024;

/** The statements that prepare a writer, given the schema for its private tables. */
export type Setup = (scratch: string) => readonly string[];

/**
 * A writer on a thread of its own. This thread waits for its short statements, but not for
 * those set `aside`, nor for its commit. It has none of the SQL functions that are written in JavaScript.
 */
export class RemoteSession extends Session {
  readonly remote = true;
  inTransaction = false;
  readonly #thread = new Thread();
  #closing: Promise<void> | undefined;

  constructor(
    path: string,
    private readonly setup: Setup,
    tracer: Tracer | undefined,
  ) {
    super(path, tracer);
  }

  /** False where it cannot be had. It must be closed either way. */
  async open(): Promise<boolean> {
    // Each statement keeps a copy of the pages that it changes, and here none changes many, so those
    // can be in memory. A database that was attached before that setting is still on disk.
    const statements = [
      "ATTACH '' AS scratch",
      "PRAGMA temp_store = MEMORY",
      ...this.setup("scratch"),
    ];
    const request = { open: this.path, calls: toCalls(statements) };
    const reply = await this.#thread.awaiting(this.#thread.ask(request));
    return reply !== undefined && !reply.failure;
  }

  async commit(): Promise<void> {
    const { failure } = await this.#askLater(toCalls(["COMMIT"]), "run");
    if (failure) throw failure;
  }

  /** Rolls back what is not committed. A commit that is under way ends first. */
  close(): Promise<void> {
    const thread = this.#thread;
    this.inTransaction = false;
    this.#closing ??= thread.awaiting(thread.ask({ close: true })).then(() => thread.end());
    return this.#closing;
  }

  override batch<T>(calls: readonly Call[], result: Result = "run"): Batched<T> {
    const start = this.startTrace();
    return this.#traced(calls, start, this.#ask(calls, result));
  }

  override *aside<T>(calls: readonly Call[], result: Result = "run"): Steps<Batched<T>> {
    let batched: Batched<T> = { results: [] };
    yield this.#askLater<T>(calls, result).then((answer) => {
      batched = answer;
    });
    return batched;
  }

  protected execute(sql: string, params: Params, result: Result): unknown {
    const { results, failure } = this.#ask([{ sql, params }], result);
    if (failure) throw failure;
    return results[0];
  }

  protected stream(): never {
    throw new StorageError("Rows cannot be read one by one from another thread.");
  }

  /** The thread keeps no PRAGMA, and nothing else outlasts the transaction. */
  protected forget(): void {}

  #ask<T>(calls: readonly Call[], result: Result): Batched<T> {
    if (this.#closing) return { results: [], failure: closedError() };
    return this.#read(this.#thread.askNow({ calls, result }));
  }

  /** It never rejects. */
  async #askLater<T>(calls: readonly Call[], result: Result): Promise<Batched<T>> {
    if (this.#closing) return { results: [], failure: closedError() };
    const start = this.startTrace();
    const reply = await this.#thread.awaiting(this.#thread.ask({ calls, result }));
    return this.#traced(calls, start, this.#read(reply));
  }

  #read<T>(reply: Reply | undefined): Batched<T> {
    this.inTransaction = !this.#closing && reply?.inTransaction === true;
    if (reply) return { results: reply.results as T[], failure: failureOf(reply, this.path) };
    const failure = new StorageError(
      `The thread that was writing to ${this.path} has died, which a lack of memory can cause. ` +
        "The write was made whole or not at all. Make it again.",
    );
    return { results: [], failure };
  }

  /** The statements of a batch are each given an equal share of its time. */
  #traced<T>(calls: readonly Call[], start: number | undefined, batched: Batched<T>): Batched<T> {
    const ran = start === undefined ? [] : calls.slice(0, batched.results.length + 1);
    const duration = (performance.now() - (start ?? 0)) / ran.length;
    for (const { sql, params } of ran) this.tracer?.trace(sql, params, duration);
    return batched;
  }
}
