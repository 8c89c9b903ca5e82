import { isUint8Array } from "node:util/types";
import Database from "better-sqlite3";
import { ClosedError } from "../errors.js";
import { translate, translateOpening } from "./translate.js";

/** Positional values, or one object of named ones. */
export type Params = readonly unknown[];

export interface SessionOptions {
  readonly readonly: boolean;
  /** How long SQLite itself waits for a lock, blocking the thread. */
  readonly busyTimeout: number;
  readonly functions?: Readonly<Record<string, (...args: never[]) => unknown>>;
  readonly tracer?: Tracer;
}

export interface Tracer {
  listening(): boolean;
  trace(sql: string, params: Params, duration: number): void;
}

export interface Outcome {
  readonly changes: number;
  readonly lastInsertRowid: number;
}

/** A result column, and the table column that it comes from, if any. */
export interface ResultColumn {
  readonly name: string;
  readonly table: string | null;
  readonly column: string | null;
}

/** A row is its first value, an array, or an array in which every integer is a bigint. */
type Mode = "none" | "value" | "array" | "exact";

interface Prepared {
  readonly statement: Database.Statement<[Params]>;
  mode: Mode;
}

const CACHED_STATEMENTS = 500;
const LONGEST_CACHED_SQL = 100_000;
const NO_PARAMS: Params = [];

/** One connection and its prepared statements. It throws only this library's errors. */
export class Session {
  readonly #db: Database.Database;
  readonly #statements = new Map<string, Prepared>();
  readonly #tracer: Tracer | undefined;

  constructor(
    readonly path: string,
    { readonly, busyTimeout, functions = {}, tracer }: SessionOptions,
  ) {
    this.#tracer = tracer;
    try {
      this.#db = new Database(path, { readonly, timeout: busyTimeout });
    } catch (error) {
      throw translateOpening(error, path);
    }
    for (const [name, body] of Object.entries(functions)) {
      this.#db.function(name, { deterministic: true, directOnly: true }, body as () => unknown);
    }
  }

  get inTransaction(): boolean {
    return this.#db.inTransaction;
  }

  run(sql: string, params: Params = NO_PARAMS): Outcome {
    return this.#call(sql, params, "none", "run") as Outcome;
  }

  /** The first column of the first row. */
  value<T>(sql: string, params: Params = NO_PARAMS): T {
    return this.#call(sql, params, "value", "get") as T;
  }

  row<T = unknown[]>(sql: string, params: Params = NO_PARAMS): T | undefined {
    return this.#call(sql, params, "array", "get") as T | undefined;
  }

  rows<T = unknown[]>(sql: string, params: Params = NO_PARAMS): T[] {
    return this.#call(sql, params, "array", "all") as T[];
  }

  /** The session cannot write, commit or close until this has ended or been returned. */
  *iterate<T>(sql: string, params: Params, mode: "array" | "exact"): Generator<T, void> {
    const start = this.#startTrace();
    try {
      yield* this.#prepare(sql, mode).iterate(bindable(params)) as Iterable<T>;
    } catch (error) {
      throw translate(error, this.path);
    } finally {
      this.#endTrace(sql, params, start);
    }
  }

  /** What a statement gives, or nothing where it gives no rows. */
  resultColumns(sql: string): ResultColumn[] | undefined {
    try {
      const statement = this.#prepare(sql, "none");
      return statement.reader ? statement.columns() : undefined;
    } catch (error) {
      throw translate(error, this.path);
    }
  }

  /** Runs a statement without keeping it. Many a PRAGMA acts when it is prepared, not when run. */
  once(sql: string, params: Params = NO_PARAMS): void {
    try {
      this.run(sql, params);
    } finally {
      this.#statements.delete(sql);
    }
  }

  /** As `once`, for a statement that gives a value. */
  fresh<T>(sql: string): T {
    try {
      return this.value(sql);
    } finally {
      this.#statements.delete(sql);
    }
  }

  /** Copies the file in steps. `pace` gets the pages copied, and says how many the next step takes. */
  async backup(path: string, pace: (copied: number) => number): Promise<void> {
    if (!this.#db.open) throw closedError();
    await this.#db
      .backup(path, { progress: (it) => pace(it.totalPages - it.remainingPages) })
      .catch((error) => Promise.reject(this.#db.open ? error : closedError()));
  }

  rollback(): void {
    if (this.#db.inTransaction) this.run("ROLLBACK");
  }

  close(): void {
    this.#statements.clear();
    this.#db.close();
  }

  #call(sql: string, params: Params, mode: Mode, method: "run" | "get" | "all"): unknown {
    const start = this.#startTrace();
    try {
      return this.#prepare(sql, mode)[method](bindable(params));
    } catch (error) {
      throw translate(error, this.path);
    } finally {
      this.#endTrace(sql, params, start);
    }
  }

  #startTrace(): number | undefined {
    return this.#tracer?.listening() ? performance.now() : undefined;
  }

  #endTrace(sql: string, params: Params, start: number | undefined): void {
    if (start !== undefined) this.#tracer?.trace(sql, params, performance.now() - start);
  }

  #prepare(sql: string, mode: Mode): Prepared["statement"] {
    const prepared = this.#statements.get(sql) ?? this.#compile(sql);
    const { statement } = prepared;
    if (mode !== "none" && prepared.mode !== mode) {
      (mode === "value" ? statement.pluck() : statement.raw()).safeIntegers(mode === "exact");
      prepared.mode = mode;
    }
    return statement;
  }

  #compile(sql: string): Prepared {
    if (!this.#db.open) throw closedError();
    const prepared: Prepared = { statement: this.#db.prepare(sql), mode: "none" };
    if (sql.length <= LONGEST_CACHED_SQL) this.#statements.set(sql, prepared);
    if (this.#statements.size > CACHED_STATEMENTS) {
      const [oldest = ""] = this.#statements.keys();
      this.#statements.delete(oldest);
    }
    return prepared;
  }
}

/** The driver takes named parameters as an argument of their own, not inside the array. */
function bindable(params: Params): Params {
  const [first] = params;
  const named = typeof first === "object" && first !== null && !isUint8Array(first);
  return named ? (first as Params) : params;
}

export function closedError(): ClosedError {
  return new ClosedError("The store is closed. Open it again to use it.");
}
