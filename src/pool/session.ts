import { isUint8Array } from "node:util/types";
import { ClosedError } from "../errors.js";
import type { Steps } from "./steps.js";
import { translate } from "./translate.js";

/** Positional values, or one object of named ones. */
export type Params = readonly unknown[];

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

/** What is wanted of a statement. Each is named for the method of `Session` that gives it. */
export type Result = "run" | "value" | "row" | "rows" | "resultColumns";

export interface Call {
  readonly sql: string;
  readonly params: Params;
}

/** The results of a batch's statements, up to the first that failed. */
export interface Batched<T> {
  readonly results: T[];
  readonly failure?: unknown;
}

const NO_PARAMS: Params = [];

/** Runs statements on one connection. It throws only this library's errors. */
export abstract class Session {
  /** Whether the connection is on another thread, so that each call costs as much as a small write. */
  abstract readonly remote: boolean;
  abstract readonly inTransaction: boolean;

  constructor(
    readonly path: string,
    protected readonly tracer: Tracer | undefined,
  ) {}

  run(sql: string, params: Params = NO_PARAMS): Outcome {
    return this.#call(sql, params, "run") as Outcome;
  }

  /** The first column of the first row. */
  value<T>(sql: string, params: Params = NO_PARAMS): T {
    return this.#call(sql, params, "value") as T;
  }

  row<T = unknown[]>(sql: string, params: Params = NO_PARAMS): T | undefined {
    return this.#call(sql, params, "row") as T | undefined;
  }

  rows<T = unknown[]>(sql: string, params: Params = NO_PARAMS): T[] {
    return this.#call(sql, params, "rows") as T[];
  }

  /**
   * The session cannot write, commit or close until this has ended or been returned.
   * With `exact`, every integer is a bigint.
   */
  *iterate<T>(sql: string, params: Params, exact = false): Generator<T, void> {
    const start = this.startTrace();
    try {
      yield* this.stream(sql, bindable(params), exact) as Iterable<T>;
    } catch (error) {
      throw translate(error, this.path);
    } finally {
      this.#endTrace(sql, params, start);
    }
  }

  /** What a statement gives, or nothing where it gives no rows. */
  resultColumns(sql: string): ResultColumn[] | undefined {
    try {
      return this.execute(sql, NO_PARAMS, "resultColumns") as ResultColumn[] | undefined;
    } catch (error) {
      throw translate(error, this.path);
    }
  }

  /** Runs a statement without keeping it. Many a PRAGMA acts when it is prepared, not when run. */
  once(sql: string, params: Params = NO_PARAMS): void {
    try {
      this.run(sql, params);
    } finally {
      this.forget(sql);
    }
  }

  /** As `once`, for a statement that gives a value. */
  fresh<T>(sql: string): T {
    try {
      return this.value(sql);
    } finally {
      this.forget(sql);
    }
  }

  /** Runs statements in turn, for the price of one call. */
  batch<T = Outcome>(calls: readonly Call[], result: Result = "run"): Batched<T> {
    const results: T[] = [];
    try {
      for (const { sql, params } of calls) results.push(this.#call(sql, params, result) as T);
      return { results };
    } catch (failure) {
      return { results, failure };
    }
  }

  /** As `batch`, for statements that may wait on the disk. A remote session leaves this thread free meanwhile. */
  *aside<T = Outcome>(calls: readonly Call[], result: Result = "run"): Steps<Batched<T>> {
    yield* [];
    return this.batch(calls, result);
  }

  /** As `run`, by way of `aside`. */
  *runAside(sql: string, params: Params): Steps<Outcome> {
    const { results, failure } = yield* this.aside([{ sql, params }]);
    if (failure) throw failure;
    return results[0] as Outcome;
  }

  rollback(): void {
    if (this.inTransaction) this.run("ROLLBACK");
  }

  protected abstract execute(sql: string, params: Params, result: Result): unknown;
  protected abstract stream(sql: string, params: Params, exact: boolean): Iterable<unknown>;
  protected abstract forget(sql: string): void;

  protected startTrace(): number | undefined {
    return this.tracer?.listening() ? performance.now() : undefined;
  }

  #endTrace(sql: string, params: Params, start: number | undefined): void {
    if (start !== undefined) this.tracer?.trace(sql, params, performance.now() - start);
  }

  #call(sql: string, params: Params, result: Result): unknown {
    const start = this.startTrace();
    try {
      return this.execute(sql, bindable(params), result);
    } catch (error) {
      throw translate(error, this.path);
    } finally {
      this.#endTrace(sql, params, start);
    }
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
