import Database from "better-sqlite3";
import { closedError, type Params, type Result, Session, type Tracer } from "./session.js";
import { translateOpening } from "./translate.js";

export interface ConnectionOptions {
  readonly readonly: boolean;
  /** How long SQLite itself waits for a lock, blocking the thread. */
  readonly busyTimeout: number;
  readonly functions?: Readonly<Record<string, (...args: never[]) => unknown>>;
  readonly tracer?: Tracer;
}

/** A row is its first value, an array, or an array in which every integer is a bigint. */
type Mode = "value" | "array" | "exact";

interface Prepared {
  readonly statement: Database.Statement<[Params]>;
  mode?: Mode;
}

const CACHED_STATEMENTS = 500;
const LONGEST_CACHED_SQL = 100_000;

/** A session on this thread, and its prepared statements. */
export class Connection extends Session {
  readonly remote = false;
  readonly #db: Database.Database;
  readonly #statements = new Map<string, Prepared>();

  constructor(path: string, { readonly, busyTimeout, functions = {}, tracer }: ConnectionOptions) {
    super(path, tracer);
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

  /** Copies the file in steps. `pace` gets the pages copied, and says how many the next step takes. */
  async backup(path: string, pace: (copied: number) => number): Promise<void> {
    if (!this.#db.open) throw closedError();
    await this.#db
      .backup(path, { progress: (it) => pace(it.totalPages - it.remainingPages) })
      .catch((error) => Promise.reject(this.#db.open ? error : closedError()));
  }

  close(): void {
    this.#statements.clear();
    this.#db.close();
  }

  protected execute(sql: string, params: Params, result: Result): unknown {
    switch (result) {
      case "run":
        return this.#prepare(sql).run(params);
      case "value":
        return this.#prepare(sql, "value").get(params);
      case "row":
        return this.#prepare(sql, "array").get(params);
      case "rows":
        return this.#prepare(sql, "array").all(params);
      case "resultColumns": {
        const statement = this.#prepare(sql);
        return statement.reader ? statement.columns() : undefined;
      }
    }
  }

  protected stream(sql: string, params: Params, exact: boolean): Iterable<unknown> {
    return this.#prepare(sql, exact ? "exact" : "array").iterate(params);
  }

  protected forget(sql: string): void {
    this.#statements.delete(sql);
  }

  #prepare(sql: string, mode?: Mode): Prepared["statement"] {
    const prepared = this.#statements.get(sql) ?? this.#compile(sql);
    const { statement } = prepared;
    if (mode && prepared.mode !== mode) {
      (mode === "value" ? statement.pluck() : statement.raw()).safeIntegers(mode === "exact");
      prepared.mode = mode;
    }
    return statement;
  }

  #compile(sql: string): Prepared {
    if (!this.#db.open) throw closedError();
    const prepared: Prepared = { statement: this.#db.prepare(sql), mode: undefined };
    if (sql.length <= LONGEST_CACHED_SQL) this.#statements.set(sql, prepared);
    if (this.#statements.size > CACHED_STATEMENTS) {
      const [oldest = ""] = this.#statements.keys();
      this.#statements.delete(oldest);
    }
    return prepared;
  }
}
