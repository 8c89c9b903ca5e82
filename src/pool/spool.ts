import { deserialize, serialize } from "node:v8";
import { closedError } from "./session.js";
import { Temporary } from "./temporary.js";

/** About how many bytes of rows a spool holds in memory. */
const CHUNK_BYTES = 256 * 1024;
/** How much all the spools of a store may hold in memory beyond that. Then they need no disk. */
const HELD_BYTES = 2 * 1024 * 1024;
const REUSED_BYTES = 4 * 1024 * 1024;

/** About how many bytes a row of stored values takes. */
export function weigh(row: readonly unknown[]): number {
  let bytes = 0;
  for (const value of row) bytes += 16 + ((value as ArrayLike<unknown> | null)?.length ?? 0);
  return bytes;
}

/**
 * A private database for spools. It is apart from the store's connections, so that a spool outlives
 * the transaction that it was read in.
 */
export class Scratch {
  #session: Temporary | undefined;
  #closed = false;
  #chunks = 0;
  #written = 0;
  /** Their numbers are below zero. */
  readonly #held = new Map<number, Buffer>();
  #heldBytes = 0;
  #lastHeld = 0;
  readonly #abandoned = new FinalizationRegistry<number[]>((chunks) => this.discard(chunks));

  /** Frees `chunks` when a spool is dropped without being read or discarded. */
  track(spool: object, chunks: number[]): void {
    this.#abandoned.register(spool, chunks);
  }

  put(data: Buffer): number {
    if (this.#closed) throw closedError();
    if (this.#heldBytes + data.length <= HELD_BYTES) {
      this.#held.set(--this.#lastHeld, data);
      this.#heldBytes += data.length;
      return this.#lastHeld;
    }
    const chunk = this.#open().run("INSERT INTO chunks VALUES (?)", [data]).lastInsertRowid;
    this.#chunks++;
    this.#written += data.length;
    return chunk;
  }

  take(chunk: number): Buffer {
    if (this.#closed) throw closedError();
    const data =
      this.#held.get(chunk) ??
      this.#open().value<Buffer>("SELECT data FROM chunks WHERE rowid = ?", [chunk]);
    this.discard([chunk]);
    return data;
  }

  discard(chunks: number[]): void {
    for (const chunk of chunks.splice(0)) {
      this.#heldBytes -= this.#held.get(chunk)?.length ?? 0;
      if (this.#held.delete(chunk)) continue;
      this.#session?.run("DELETE FROM chunks WHERE rowid = ?", [chunk]);
      this.#chunks--;
    }
    // The file never shrinks, so one that may be large is given up once it is empty.
    if (!this.#chunks && this.#written > REUSED_BYTES) this.#drop();
  }

  close(): void {
    this.#closed = true;
    this.#held.clear();
    this.#drop();
  }

  #drop(): void {
    this.#session?.close();
    this.#session = undefined;
    this.#written = 0;
  }

  #open(): Temporary {
    this.#session ??= new Temporary(["CREATE TABLE chunks (data BLOB)"]);
    return this.#session;
  }
}

/** A queue of rows that keeps all but its newest chunk on disk. */
export class Spool<Row extends readonly unknown[] = unknown[]> {
  readonly #chunks: number[] = [];
  #newest: Row[] = [];
  #bytes = 0;
  #tracked = false;

  constructor(private readonly scratch: Scratch) {}

  push(row: Row): void {
    if (this.#bytes >= CHUNK_BYTES) this.flush();
    this.#newest.push(row);
    this.#bytes += weigh(row);
  }

  /** Moves the newest rows to disk too. */
  flush(): void {
    if (!this.#newest.length) return;
    if (!this.#tracked) this.scratch.track(this, this.#chunks);
    this.#tracked = true;
    this.#chunks.push(this.scratch.put(serialize(this.#takeNewest())));
  }

  fill(rows: Iterable<Row>): this {
    for (const row of rows) this.push(row);
    return this;
  }

  /** Removes the oldest rows; none where the spool is empty. */
  take(): Row[] {
    const oldest = this.#chunks.shift();
    return oldest === undefined ? this.#takeNewest() : deserialize(this.scratch.take(oldest));
  }

  *drain<T>(decode: (row: Row) => T): Generator<T, undefined> {
    try {
      for (let rows = this.take(); rows.length; rows = this.take()) {
        for (const row of rows) yield decode(row);
      }
    } finally {
      this.discard();
    }
  }

  discard(): void {
    this.#takeNewest();
    this.scratch.discard(this.#chunks);
  }

  #takeNewest(): Row[] {
    const rows = this.#newest;
    this.#newest = [];
    this.#bytes = 0;
    return rows;
  }
}
