import { realpathSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { BusyError, StorageError } from "../errors.js";
import { Connection, type ConnectionOptions } from "./connection.js";
import { Gate } from "./gate.js";
import { RemoteSession, type Setup } from "./remote.js";
import { closedError, type Session } from "./session.js";
import { Scratch } from "./spool.js";
import { lendFolder } from "./temporary.js";
import type { Thread } from "./thread.js";

export interface PoolOptions extends Omit<ConnectionOptions, "busyTimeout"> {
  readonly readers: number;
  readonly timeout: number;
  readonly durability: "process" | "power";
}

/** The sessions on one file: one writer, readers on lease, and a spare for synchronous reads. */
export class Pool {
  readonly scratch = new Scratch();
  /** Tells the file from any other that comes to have its path. */
  readonly identity: string | undefined;
  /** Where any symbolic links lead. */
  readonly realPath: string;
  /** Whoever is through this gate has the writer. */
  readonly writerGate: Gate;
  readonly #readerGate: Gate;
  readonly #writer: Connection | undefined;
  readonly #readers: Connection[] = [];
  readonly #unleased: Connection[] = [];
  readonly #returnFolder: () => void;
  #spare: Connection | undefined;
  #setup: Setup = () => [];
  #closed = false;
  #needsPath = true;

  constructor(
    readonly path: string,
    readonly options: PoolOptions,
  ) {
    const { readers, timeout } = options;
    this.writerGate = new Gate(1, timeout, () => {
      return new BusyError(
        `A write waited over ${timeout} ms for the writer. The usual cause is a call such as ` +
          "db.insert awaited inside a transaction: use tx.insert there, and end every db.begin.",
      );
    });
    this.#readerGate = new Gate(readers, timeout, () => {
      return new BusyError(
        `All ${readers} readers were in use for over ${timeout} ms. ` +
          "Keep db.read callbacks short, or raise the readers option.",
      );
    });
    // The writer never blocks on a lock: its callers wait with retryWhileBusy.
    if (!options.readonly) this.#writer = new Connection(path, { ...options, busyTimeout: 0 });
    this.identity = identify(path);
    this.realPath = realpathSync(path);
    this.#returnFolder = lendFolder(dirname(this.realPath));
  }

  /** How a connection that writes must sync. */
  get #syncing(): string[] {
    const power = this.options.durability === "power";
    // A file that has no path cannot be opened again, so nothing is gained by syncing it.
    const level = this.#needsPath ? (power ? "FULL" : "NORMAL") : "OFF";
    return [`PRAGMA synchronous = ${level}`, `PRAGMA fullfsync = ${power ? "ON" : "OFF"}`];
  }

  /** Runs statements on the writer, and on each that later stands in for it. */
  setUpWriter(setup: Setup): void {
    this.#setup = (scratch) => [...this.#syncing, ...setup(scratch)];
    for (const statement of this.#setup("temp")) this.writer.once(statement);
  }

  /** Runs statements on another thread where one can open the file, and otherwise on the writer. */
  async runAside(thread: Thread, statements: readonly string[]): Promise<void> {
    if (this.#needsPath && (await thread.run(this.path, [...this.#syncing, ...statements]))) return;
    for (const statement of statements) this.writer.once(statement);
  }

  /** For whoever has the writer: one like it on another thread, where that can open the file. */
  remoteWriter(): RemoteSession | undefined {
    if (!this.#needsPath) return undefined;
    this.checkFile();
    const tuning = ["max_page_count", "cache_size"].map(
      (name) => `PRAGMA ${name} = ${this.writer.fresh(`PRAGMA ${name}`)}`,
    );
    return new RemoteSession(
      this.path,
      (scratch) => [...this.#setup(scratch), ...tuning],
      this.options.tracer,
    );
  }

  get writer(): Connection {
    this.checkWritable();
    return this.#writer as Connection;
  }

  checkWritable(): void {
    if (this.#writer) return;
    throw new StorageError(`${this.path} was opened readonly. Leave that option out to write.`);
  }

  /** Open sessions go on with a file that was deleted, where nobody else would ever see it again. */
  checkFile(): void {
    if (!this.#needsPath || identify(this.path) === this.identity) return;
    throw new StorageError(
      `${this.path} has been deleted or replaced since it was opened. Close the store and open it again.`,
    );
  }

  /** Opens every session now, so that the file can lose its path. */
  detach(): void {
    this.#spare = this.#openReader();
    while (this.#unleased.length < this.options.readers) this.#unleased.push(this.#openReader());
    // A session opens the WAL at its first read.
    for (const session of [this.writer, ...this.#readers]) session.once("PRAGMA schema_version");
    this.#needsPath = false;
  }

  get idle(): boolean {
    return this.writerGate.idle && this.#readerGate.idle;
  }

  async whenIdle(): Promise<void> {
    await Promise.all([this.writerGate.whenIdle(), this.#readerGate.whenIdle()]);
  }

  /**
   * Reads committed state, synchronously. The writer serves when it is free, since its page cache
   * survives its own commits while each of them empties the readers'.
   */
  read<T>(work: (session: Session) => T): T {
    if (this.#closed) throw closedError();
    if (this.#writer?.inTransaction === false) {
      try {
        return work(this.#writer);
      } catch (error) {
        // Another process is recovering the WAL. The spare waits for that.
        if (!(error instanceof BusyError)) throw error;
      }
    }
    this.#spare ??= this.#openReader();
    return work(this.#spare);
  }

  /** A reader inside a read transaction, until it is released. */
  async lease(): Promise<Connection> {
    await this.#readerGate.enter();
    return this.#leased();
  }

  tryLease(): Connection | undefined {
    return this.#readerGate.tryEnter() ? this.#leased() : undefined;
  }

  release(session: Connection): void {
    try {
      session.rollback();
      this.#unleased.push(session);
    } finally {
      this.#readerGate.leave();
    }
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.writerGate.refuseAll(closedError());
    this.#readerGate.refuseAll(closedError());
    this.scratch.close();
    // The writer goes last: only it can fold the WAL into the file and remove it.
    for (const reader of this.#readers) reader.close();
    this.#writer?.close();
    this.#returnFolder();
  }

  #leased(): Connection {
    let session: Connection | undefined;
    try {
      session = this.#unleased.pop() ?? this.#openReader();
      session.run("BEGIN");
      // BEGIN is lazy. The first read is what fixes the moment.
      session.value("PRAGMA schema_version");
      return session;
    } catch (error) {
      if (session) this.release(session);
      else this.#readerGate.leave();
      throw error;
    }
  }

  #openReader(): Connection {
    if (this.#closed) throw closedError();
    this.checkFile();
    const { timeout } = this.options;
    const reader = new Connection(this.path, {
      ...this.options,
      readonly: true,
      busyTimeout: timeout,
    });
    this.#readers.push(reader);
    return reader;
  }
}

export function identify(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path);
    return `${dev}:${ino}`;
  } catch {
    return undefined;
  }
}

/** Runs several reads at one moment, on a session that may or may not be in a transaction. */
export function atOneMoment<T>(session: Session, work: () => T): T {
  if (session.inTransaction) return work();
  session.run("BEGIN");
  try {
    return work();
  } finally {
    session.rollback();
  }
}

/** Undoes the writes of `work` where it throws, and leaves the transaction open. */
export function allOrNothing<T>(session: Session, work: () => T): T {
  session.run("SAVEPOINT step");
  try {
    return work();
  } catch (error) {
    if (session.inTransaction) session.run("ROLLBACK TO step");
    throw error;
  } finally {
    if (session.inTransaction) session.run("RELEASE step");
  }
}
